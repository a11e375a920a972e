"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const number = (value) => value.toLocaleString("en");
const fileName = (path) => path.slice(path.lastIndexOf("/") + 1);
const keyOf = (match) => `${match.midi_id}-${match.audio_id}`;
const songOf = (match) => [match.artist, match.title].filter(Boolean).join(" \u2013 ");
const eValue = (value) => (value == null ? "" : value && value < 0.01 ? value.toExponential(0) : number(Number(value.toPrecision(2))));
const RATINGS = ["Wrong song", "Alignment failed", "Mostly aligned", "Aligned, small errors", "Perfect"];
const COLUMNS = {
  Confidence: [(match) => match.log_odds, (match) => match.confidence.toFixed(3)],
  "MIDI file": [(match) => fileName(match.midi_path)],
  Recording: [(match) => songOf(match) || fileName(match.audio_path)],
  "E-value": [(match) => match.e_value ?? Number.MAX_VALUE, (match) => eValue(match.e_value)],
  Key: [(match) => match.semitones],
  Rating: [(match) => ratings[keyOf(match)] ?? 0, (match) => ratings[keyOf(match)] ?? ""],
};
if (data.matches.every((match) => match.e_value == null)) delete COLUMNS["E-value"];
const [recording, synthesis] = [byId("recording"), byId("synthesis")];
let ratings = {}, order = { column: "Confidence", sign: -1 }, threshold = data.threshold, shown = [], current = null;

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

// Some browsers refuse storage to a page opened from disk. Ratings then last until it is closed.
function withStorage(action) {
  try { action(localStorage, "midimatch " + data.store); } catch { /* see above */ }
}

function drawHistogram() {
  const tallest = Math.log1p(Math.max(...data.histogram, 1)), first = Math.round(threshold * data.histogram.length);
  byId("histogram").replaceChildren();
  data.histogram.forEach((count, bin) => {
    const bar = add(byId("histogram"), "div", "", bin >= first ? "above" : "");
    bar.style.height = `${(100 * Math.log1p(count)) / tallest}%`;
    bar.title = `${number(count)} from ${(bin / data.histogram.length).toFixed(2)}`;
  });
  const sum = (counts) => number(counts.reduce((a, b) => a + b, 0));
  const above = threshold === data.threshold ? number(data.stages[3].counts.accepted) : sum(data.histogram.slice(first));
  byId("above").textContent =
    `${above} of ${sum(data.histogram)} pairs are at or above ${threshold}. The store accepts none under ${data.threshold}.`;
}

function drawList() {
  const words = byId("search").value.toLowerCase().split(/\s+/), value = COLUMNS[order.column][0];
  shown = data.matches
    .filter((match) => words.every((word) => `${match.midi_path} ${match.audio_path} ${songOf(match)}`.toLowerCase().includes(word)))
    .sort((a, b) => order.sign * (value(a).localeCompare?.(value(b), "en", { numeric: true }) ?? value(a) - value(b)));
  byId("matches").replaceChildren();
  for (const match of shown) {
    const row = add(byId("matches"), "tr", "", match.confidence >= threshold ? "above" : "");
    for (const [sortValue, text = sortValue] of Object.values(COLUMNS)) {
      add(row, "td", text(match), typeof sortValue(match) === "number" ? "number" : "");
    }
    row.ariaSelected = match === current;
    row.onclick = () => select(match);
  }
  for (const cell of byId("columns").children) {
    cell.ariaSort = cell.textContent !== order.column ? null : order.sign > 0 ? "ascending" : "descending";
  }
  [...byId("ratings").children].forEach((button, n) => (button.ariaPressed = current && ratings[keyOf(current)] === n + 1));
}

function select(match) {
  if (!match) return;
  current = match;
  byId("detail").hidden = false;
  byId("song").textContent = songOf(match);
  byId("kind").textContent = match.kind === "analysis" ? "Analysis, as tones" : "Recording";
  byId("pair").textContent = `${match.midi_path}\n${match.audio_path}`;
  byId("picture").hidden = byId("player").hidden = Boolean(match.reason);
  recording.pause();
  synthesis.pause();
  if (!match.reason) {
    byId("picture").src = `media/${keyOf(match)}-picture.jpg`;
    byId("strip").src = `media/${keyOf(match)}-strip.svg`;
    synthesis.src = `media/${keyOf(match)}-synthesis.mp3`;
    loadRecording(0);
  }
  byId("problem").textContent = match.reason ? `No preview: ${match.reason}` : "";
  byId("parts").hidden = !match.parts.length;
  byId("parts").tBodies[0].replaceChildren();
  for (const part of match.parts) {
    const row = add(byId("parts").tBodies[0], "tr", "", part.heard ? "" : "quiet");
    for (const text of [part.track, part.channel, part.instrument, part.name, part.heard ? "heard" : "not heard"]) add(row, "td", text);
  }
  drawList();
}

function rate(rating) {
  if (!current) return;
  ratings[keyOf(current)] = rating;
  withStorage((storage, key) => storage.setItem(key, JSON.stringify(ratings)));
  drawList();
}

function saveRatings() {
  // An apostrophe keeps a spreadsheet from running a name as a formula.
  const cell = (text) => `"${String(text).replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
  const rows = data.matches
    .filter((match) => ratings[keyOf(match)])
    .map((m) => [m.midi_path, m.audio_path, ratings[keyOf(m)], m.confidence, m.midi_id, m.audio_id].map(cell).join(","));
  const text = ["\ufeffmidi,audio,rating,confidence,midi_id,audio_id", ...rows, ""].join("\n");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "ratings.csv" }).click();
}

// Two elements play in step, because a page opened from disk may not route a file through Web Audio.
function fade() {
  const angle = (byId("fade").value * Math.PI) / 2;
  [recording.volume, synthesis.volume] = [Math.cos(angle), Math.sin(angle)];
}
function keepInStep() {
  if (Math.abs(synthesis.currentTime - recording.currentTime) > 0.04) synthesis.currentTime = recording.currentTime;
}

// The clicks are mixed into a copy of the recording, because a third player would keep in step too loosely to judge a beat.
function loadRecording(seconds) {
  recording.src = `media/${keyOf(current)}-${byId("clicks").checked ? "clicks" : "recording"}.mp3`;
  recording.currentTime = seconds;
  followSound();
}
function switchClicks() {
  const playing = !recording.paused;
  synthesis.pause();
  loadRecording(recording.currentTime);
  if (playing) recording.play().catch(() => {});
}

const sheet = byId("sheet"), pixelsPerSecond = Number(sheet.dataset.pixelsPerS);
let nextFrame = 0;
function followSound() {
  const x = recording.currentTime * pixelsPerSecond;
  byId("playhead").style.left = `${x}px`;
  sheet.scrollLeft = x - sheet.clientWidth / 3;
  cancelAnimationFrame(nextFrame);
  if (!recording.paused) nextFrame = requestAnimationFrame(followSound);
}
byId("strip").onclick = (event) => (recording.currentTime = event.offsetX / pixelsPerSecond);
byId("clicks").onchange = switchClicks;
recording.onseeking = followSound;
recording.onplaying = () => { keepInStep(); followSound(); synthesis.play().catch(() => {}); };
recording.onpause = () => synthesis.pause();
recording.onseeked = recording.ontimeupdate = keepInStep;
recording.onratechange = () => (synthesis.playbackRate = recording.playbackRate);

// A rating is of a pair, in whichever store's report it was given. This one's come last.
withStorage((storage, key) => {
  const others = Object.keys(storage).filter((name) => name.startsWith("midimatch ") && name !== key);
  for (const name of [...others, key]) Object.assign(ratings, JSON.parse(storage.getItem(name)));
});
byId("store").textContent = `${data.store} · hasher: ${data.hasher}`;
for (const stage of data.stages) {
  const card = add(byId("stages"), "div", "", "card");
  add(add(card, "h2", `${stage.name} `), "span", `${number(Math.round(stage.seconds))} s`, "quiet");
  const counts = Object.entries(stage.counts).filter(([, count]) => typeof count === "number");
  add(card, "p", counts.map(([name, count]) => `${number(count)} ${name}`).join(", "));
}
const total = data.histogram.reduce((a, b) => a + b, 0);
byId("sample").textContent = data.matches.length < total
  ? `a sample of ${number(data.matches.length)} of ${number(total)}, spread over the range of confidence`
  : `all ${number(total)}`;
for (const column of Object.keys(COLUMNS)) {
  add(add(byId("columns"), "th"), "button", column).onclick = () => {
    order = { column, sign: order.column === column ? -order.sign : 1 };
    drawList();
  };
}
RATINGS.forEach((meaning, n) => (add(byId("ratings"), "button", `${n + 1} ${meaning}`).onclick = () => rate(n + 1)));
for (const group of data.rejects) {
  const details = add(byId("rejects"), "details");
  add(details, "summary", `${number(group.count)} in ${group.stage}: ${group.cause}`);
  const list = add(details, "ul");
  for (const path of group.paths) add(list, "li", path);
  if (group.count > group.paths.length) add(list, "li", "The rest are in the store's rejects table.", "quiet");
}
if (!data.rejects.length) add(byId("rejects"), "p", "None.");
byId("threshold").value = threshold;
byId("threshold").oninput = (event) => { threshold = Number(event.target.value); drawHistogram(); drawList(); };
byId("search").oninput = drawList;
byId("fade").oninput = fade;
byId("save").onclick = saveRatings;
document.onkeydown = (event) => {
  if (event.target === byId("search") || event.ctrlKey || event.metaKey || event.altKey) return;
  if (/^[1-5]$/.test(event.key)) rate(Number(event.key));
  if (event.key === "c" && current && !current.reason) byId("clicks").click();
  if (event.key === "j" || event.key === "k") select(shown[shown.indexOf(current) + (event.key === "j" ? 1 : -1)]);
};
fade();
drawHistogram();
drawList();
select(shown[0]);
