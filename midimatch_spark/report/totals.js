// What the page says of the whole store: the pairs by status and by confidence, the stages, and the rejects.
const BINS = 100;
const FILE_COUNTS = {
  found: "files found", hashed: "distinct and usable", copies: "copies of those", rejected: "rejected, as listed below", skipped: "skipped as another kind of file",
};
const STAGES = {
  "hash-midi": ["MIDI files", FILE_COUNTS],
  "hash-audio": ["Recordings", FILE_COUNTS],
  search: ["Search", { pairs: "possible pairs", candidates: "candidates: the nearest by their hashes" }],
  rerank: ["Re-rank", { pairs: "pairs weighed", accepted: "accepted", matched: "MIDI files with an accepted pair" }],
};

function drawStatuses() {
  const counts = {};
  for (const [status, meaning] of Object.entries(STATUSES)) {
    counts[status] = pairs.filter((pair) => pair.status === status).length;
    add(byId("statuses"), "dt", `${number(counts[status])} ${status}`, colourOf({ status }));
    add(byId("statuses"), "dd", meaning);
  }
  const accepted = counts.accepted + counts.confirmed, previews = pairs.filter(canPlay).length;
  byId("store").textContent =
    `${data.store}: ${number(accepted)} accepted, ${number(counts.doubtful)} doubtful, ${number(previews)} to hear`;
}

function drawHistogram() {
  const bins = Array.from({ length: BINS }, () => ({ all: 0, yes: 0, maybe: 0, no: 0 }));
  for (const pair of pairs) {
    const bin = bins[Math.min(Math.floor(pair.confidence * BINS), BINS - 1)];
    bin.all += 1;
    bin[colourOf(pair)] += 1;
  }
  const tallest = Math.max(...bins.map((bin) => bin.all), 1);
  byId("tallest").textContent = number(tallest);
  bins.forEach((bin, n) => {
    const bar = add(byId("histogram"), "div");
    bar.style.height = `${(100 * Math.log1p(bin.all)) / Math.log1p(tallest)}%`;
    bar.title = `${number(bin.all)} with a confidence from ${(n / BINS).toFixed(2)}`;
    for (const colour of ["no", "maybe", "yes"]) add(bar, "div", "", colour).style.flex = bin[colour];
  });
}

function countAbove() {
  const least = Number(byId("threshold").value), above = pairs.filter((pair) => pair.confidence >= least);
  byId("above").textContent = `${number(above.length)} of ${number(pairs.length)} listed pairs have a confidence of ` +
    `${least} or more, and ${number(above.filter(isAccepted).length)} of those are accepted. The slider only counts.`;
}

function drawStages() {
  for (const stage of data.stages) {
    const [title, meanings] = STAGES[stage.name], card = add(byId("stages"), "div", "", "card");
    add(add(card, "h2", `${title} `), "span", `${stage.name} took ${number(Math.round(stage.seconds))} s`, "quiet");
    for (const [name, meaning] of Object.entries(meanings)) add(card, "p", `${number(stage.counts[name] ?? 0)} ${meaning}`);
  }
  byId("hasher").textContent = `Hasher: ${data.hasher}`;
}

function drawRejects() {
  for (const group of data.rejects) {
    const details = add(byId("rejects"), "details");
    add(details, "summary", `${number(group.count)} in ${group.stage}: ${group.cause}`);
    const list = add(details, "ul");
    for (const path of group.paths) add(list, "li", path);
    if (group.count > group.paths.length) add(list, "li", "The rest are in the store's rejects table.", "quiet");
  }
  if (!data.rejects.length) add(byId("rejects"), "p", "None.");
}

byId("threshold").oninput = countAbove;
drawStatuses();
drawHistogram();
countAbove();
drawStages();
drawRejects();
