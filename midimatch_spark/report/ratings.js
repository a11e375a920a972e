// People's ratings. Each pair has an item of its own in the browser's storage, so no tab writes over another's work.
const RATINGS = ["Wrong song", "Alignment failed", "Mostly aligned", "Aligned, small errors", "Perfect"];
const OF_PAIR = "midimatch-rating ", OF_STORE = "midimatch ";
const rated = new Map();  // by a pair's key. A removed rating stays as null, so that the saved file withdraws it.
const ratingOf = (pair) => rated.get(pair.key)?.rating ?? null;
let isOnlyInThisTab = false;

// A rating is of a pair, in whichever store's report it was given. Earlier reports kept one item for a whole store.
function loadRatings() {
  try {
    const items = (prefix) => Object.keys(localStorage)
      .filter((name) => name.startsWith(prefix))
      .map((name) => [name.slice(prefix.length), JSON.parse(localStorage.getItem(name))]);
    for (const [store, ratings] of items(OF_STORE)) {
      for (const [key, rating] of Object.entries(ratings)) if (!rated.has(key)) rated.set(key, { store, rating });
    }
    for (const [key, entry] of items(OF_PAIR)) rated.set(key, entry);
  } catch { /* some browsers refuse storage to a page opened from disk, which `setRating` then notices */ }
}

function setRating(pair, rating) {
  const entry = { store: data.store, rating, midi: pair.midi, audio: pair.audio, confidence: pair.confidence };
  rated.set(pair.key, entry);
  try {
    localStorage.setItem(OF_PAIR + pair.key, JSON.stringify(entry));
  } catch {
    isOnlyInThisTab = true;
  }
}

// Those of the listed pairs, and those that an earlier report of this store was given.
function ratingsToSave() {
  const entries = new Map([...rated].filter(([, entry]) => entry.store === data.store));
  for (const pair of pairs) if (rated.has(pair.key)) entries.set(pair.key, { ...pair, rating: ratingOf(pair) });
  return entries;
}

function saveRatings() {
  // An apostrophe keeps a spreadsheet from running a name as a formula.
  const cell = (text) => `"${String(text ?? "").replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
  loadRatings();
  const rows = [...ratingsToSave()]
    .map(([key, entry]) => [entry.midi, entry.audio, entry.rating, entry.confidence, ...key.split("-")].map(cell).join(","));
  const text = ["\ufeffmidi,audio,rating,confidence,midi_id,audio_id", ...rows, ""].join("\n");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "ratings.csv" }).click();
  isOnlyInThisTab = false;
}

loadRatings();
window.onbeforeunload = (event) => { if (isOnlyInThisTab) event.preventDefault(); };
