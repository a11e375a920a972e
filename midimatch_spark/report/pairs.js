// The page's data as an object for each pair, and the words and elements that the other scripts build on.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const number = (value) => value.toLocaleString("en");
const fileName = (path) => path.slice(path.lastIndexOf("/") + 1);

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

const STATUSES = {
  accepted: "midimatch takes it for right, and exports it",
  doubtful: "not accepted, but it may be right",
  unlikely: "not accepted, and only the best that its MIDI file found",
  confirmed: "accepted by your review",
  "struck out": "refused by your review",
};
const isAccepted = (pair) => pair.status === "accepted" || pair.status === "confirmed";
const colourOf = (pair) => (isAccepted(pair) ? "yes" : pair.status === "doubtful" ? "maybe" : "no");
const canPlay = (pair) => Boolean(pair.preview && !pair.preview.reason);

// They come with the likeliest mistakes first.
const pairs = data.pairs.status.map((status, n) => {
  const midi = data.pairs.midi[n], audio = data.pairs.audio[n], key = `${data.midi.id[midi]}-${data.audio.id[audio]}`;
  return {
    key,
    status,
    place: n,
    preview: data.previews[key],
    midi: data.midi.path[midi],
    audio: data.audio.path[audio],
    kind: data.audio.kind[audio],
    song: [data.audio.artist[audio], data.audio.title[audio]].filter(Boolean).join(" \u2013 "),
    confidence: data.pairs.confidence[n],
    logOdds: data.pairs.log_odds[n],
    eValue: data.pairs.e_value[n],
    semitones: data.pairs.semitones[n],
  };
});
