// The chosen pair, and what the keys and buttons do with it.
const NO_PREVIEW = "This pair has no preview. To hear it, run midimatch align on its two files, or midimatch report with a larger --sample.";

function select(pair) {
  if (!pair) return;
  current = pair;
  byId("detail").hidden = false;
  byId("song").textContent = pair.song || fileName(pair.audio);
  byId("status").textContent = pair.status;
  byId("status").className = colourOf(pair);
  byId("kind").textContent = pair.kind === "analysis" ? "Analysis, as tones" : "Recording";
  byId("pair").textContent = [pair.midi, pair.audio, pair.eValue != null && `e-value ${eValue(pair.eValue)}`].filter(Boolean).join(" \u00b7 ");
  byId("player").hidden = byId("pictures").hidden = !canPlay(pair);
  byId("problem").hidden = canPlay(pair);
  byId("problem").textContent = pair.preview ? `No preview: ${pair.preview.reason}` : NO_PREVIEW;
  if (canPlay(pair)) {
    byId("picture").src = `media/${pair.key}-picture.jpg`;
    byId("strip").src = `media/${pair.key}-strip.svg`;
  }
  loadSounds(canPlay(pair) ? pair.key : null);
  drawParts(pair.preview?.parts ?? []);
  drawRatings();
  showInList(pair);
}

function drawParts(parts) {
  byId("parts").hidden = !parts.length;
  byId("parts").tBodies[0].replaceChildren();
  for (const part of parts) {
    const row = add(byId("parts").tBodies[0], "tr", "", part.heard ? "" : "quiet");
    for (const text of [part.track, part.channel, part.instrument, part.name, part.heard ? "heard" : "not heard"]) add(row, "td", text);
  }
}

function drawRatings() {
  const rating = current && ratingOf(current), toSave = [...ratingsToSave().values()];
  [...byId("ratings").children].forEach((button, n) => (button.ariaPressed = rating === n + 1));
  byId("remove").disabled = !rating;
  byId("save").disabled = !toSave.length;
  byId("count").textContent = `${number(toSave.filter((entry) => entry.rating).length)} rated.` +
    (isOnlyInThisTab ? " This browser does not keep them, so save before you leave." : "");
}

function rate(rating) {
  if (!current || rating === ratingOf(current)) return;
  setRating(current, rating);
  drawRatings();
  drawList();
}

const step = (by) => select(shown[shown.indexOf(current) + by]);
const KEYS = {
  ...Object.fromEntries(RATINGS.map((_, n) => [n + 1, () => rate(n + 1)])),
  0: () => rate(null),
  j: () => step(1),
  k: () => step(-1),
  c: () => canPlay(current) && byId("clicks").click(),
  m: () => byId("mute").click(),
  " ": togglePlaying,
};

RATINGS.forEach((meaning, n) => (add(byId("ratings"), "button", `${n + 1} ${meaning}`).onclick = () => rate(n + 1)));
byId("remove").onclick = KEYS[0];
byId("next").onclick = KEYS.j;
byId("previous").onclick = KEYS.k;
byId("save").onclick = saveRatings;
byId("command").textContent = data.command;
byId("matches").onclick = (event) => {
  select(pairs[event.target.closest("tr")?.dataset.place]);
  byId("song").scrollIntoView({ block: "nearest" });
};
// A control that the mouse has used gives the keys back. One that the keyboard has reached keeps the space bar.
document.onclick = (event) => {
  if (event.detail && event.target.matches("button, label, label *, [type=range]")) setTimeout(giveKeysBack, 0, event.target);
};
function giveKeysBack(clicked) {
  (clicked.closest("label")?.control ?? clicked).blur();
}
document.onkeydown = (event) => {
  if (event.target === byId("search")) return void (event.key === "Enter" && event.target.blur());
  const action = KEYS[event.key.toLowerCase()], isPressed = event.key === " " && event.target !== document.body;
  if (!action || !current || isPressed || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
};
window.onstorage = () => { loadRatings(); drawRatings(); drawList(); };
drawRatings();
select(shown[0]);
