// The list of pairs. Only one page of it is drawn, and only a search, a filter or a sort changes its order.
const PAGE = 100;
const eValue = (value) => (value == null ? "" : value && value < 0.01 ? value.toExponential(0) : number(Number(value.toPrecision(2))));
const COLUMNS = {
  Confidence: { value: (pair) => pair.confidence + 1e-12 * pair.logOdds, text: (pair) => pair.confidence.toFixed(3) },
  "MIDI file": { value: (pair) => fileName(pair.midi) },
  Recording: { value: (pair) => pair.song || fileName(pair.audio) },
  Status: { value: (pair) => pair.status },
  "E-value": { value: (pair) => pair.eValue ?? Number.MAX_VALUE, text: (pair) => eValue(pair.eValue) },
  Key: { value: (pair) => pair.semitones },
  Rating: { value: (pair) => ratingOf(pair) ?? 0, text: (pair) => ratingOf(pair) ?? "" },
  Hear: { value: (pair) => pair.place + (canPlay(pair) ? 0 : pairs.length), text: (pair) => (canPlay(pair) ? "\u266a" : "") },
};
const FILTERS = {
  "All pairs": () => true,
  "With a preview": canPlay,
  Accepted: isAccepted,
  Doubtful: (pair) => pair.status === "doubtful",
  "Not accepted": (pair) => !isAccepted(pair),
  Rated: (pair) => ratingOf(pair),
  "Not rated": (pair) => !ratingOf(pair),
};
const alphabet = new Intl.Collator("en", { numeric: true });
const loose = (text) => text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase();
let order = { column: "Hear", sign: 1 }, sorted = [], shown = [], pageNumber = 0, current = null;

function sortList() {
  const values = pairs.map(COLUMNS[order.column].value);
  const compare = typeof values[0] === "string" ? alphabet.compare : (a, b) => a - b;
  sorted = [...pairs].sort((a, b) => order.sign * compare(values[a.place], values[b.place]));
  for (const cell of byId("columns").children) {
    cell.ariaSort = cell.textContent !== order.column ? null : order.sign > 0 ? "ascending" : "descending";
  }
  filterList();
}

function filterList() {
  const words = loose(byId("search").value).split(/\s+/).filter(Boolean);
  const hasWord = (pair, word) => (pair.text ??= loose(`${pair.midi} ${pair.audio} ${pair.song}`)).includes(word);
  shown = sorted.filter(FILTERS[byId("filter").value]).filter((pair) => words.every((word) => hasWord(pair, word)));
  turnTo(0);
}

function turnTo(page) {
  pageNumber = page;
  byId("list").scrollTop = 0;
  drawList();
}

function drawList() {
  const first = pageNumber * PAGE, some = shown.slice(first, first + PAGE);
  byId("matches").replaceChildren();
  for (const pair of some) {
    const row = add(byId("matches"), "tr", "", colourOf(pair));
    for (const { value, text = value } of Object.values(COLUMNS)) add(row, "td", text(pair));
    row.title = `${pair.midi}\n${pair.audio}`;
    row.ariaSelected = pair === current;
    row.dataset.place = pair.place;
  }
  byId("range").textContent = some.length
    ? `${number(first + 1)} to ${number(first + some.length)} of ${number(shown.length)}`
    : `None of the ${number(pairs.length)} listed pairs. The store's other pairs are all unlikely.`;
  byId("earlier").disabled = !pageNumber;
  byId("later").disabled = first + PAGE >= shown.length;
}

// Only the list scrolls, so that the player stays where it is.
function showInList(pair) {
  pageNumber = Math.floor(Math.max(shown.indexOf(pair), 0) / PAGE);
  drawList();
  const list = byId("list"), row = list.querySelector('[aria-selected="true"]');
  if (!row) return;
  const lowest = row.offsetTop + row.offsetHeight - list.clientHeight, highest = row.offsetTop - byId("columns").offsetHeight;
  list.scrollTop = Math.min(Math.max(list.scrollTop, lowest), highest);
}

for (const name of Object.keys(FILTERS)) add(byId("filter"), "option", name);
for (const column of Object.keys(COLUMNS)) {
  add(add(byId("columns"), "th"), "button", column).onclick = () => {
    order = { column, sign: order.column === column ? -order.sign : 1 };
    sortList();
  };
}
byId("search").oninput = filterList;
byId("filter").onchange = filterList;
byId("earlier").onclick = () => turnTo(pageNumber - 1);
byId("later").onclick = () => turnTo(pageNumber + 1);
sortList();
