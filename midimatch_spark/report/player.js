// A recording and its synthesis, as two elements that play in step: a page opened from disk may not use Web Audio.
// The controls are the page's own, since a browser's keep the keys to themselves, and mute only one of the two.
const recording = byId("recording"), synthesis = byId("synthesis"), sheet = byId("sheet");
const pixelsPerSecond = Number(sheet.dataset.pixelsPerS);
const loading = new Map();  // what each element was last asked to load
let loadedKey = null, wantsToPlay = false, nextFrame = 0;

// A browser can seek in a served file only if the server sends parts of files, and Python's does not.
async function load(element, sound, seconds) {
  const url = `media/${loadedKey}-${sound}.mp3`, request = {};
  loading.set(element, request);
  URL.revokeObjectURL(element.src);
  element.removeAttribute("src");
  element.load();
  const response = location.protocol === "file:" ? null : await fetch(url).catch(() => null);
  const whole = response?.ok ? await response.blob().catch(() => null) : null;
  if (loading.get(element) !== request) return;
  element.src = whole ? URL.createObjectURL(whole) : url;
  element.currentTime = seconds;
  if (element === recording) setPlaying(wantsToPlay);
}

// The clicks are mixed into a copy of the recording, because a third player would keep in step too loosely to judge a beat.
function loadRecording(seconds) {
  synthesis.pause();
  load(recording, byId("clicks").checked ? "clicks" : "recording", seconds);
}

// Sound that is playing goes on with the next pair. A key of null silences the player.
function loadSounds(key) {
  loadedKey = key;
  if (!key) return setPlaying(false);
  load(synthesis, "synthesis", 0);
  loadRecording(0);
}

function setPlaying(wanted) {
  wantsToPlay = wanted;
  byId("play").textContent = wanted ? "Pause" : "Play";
  if (!wanted) recording.pause();
  else if (recording.src) recording.play().catch(() => {});
  followSound();
}

function togglePlaying() {
  if (loadedKey) setPlaying(!wantsToPlay);
}

// A phone may ignore the volume, so a side that is faded out is muted too.
function mix() {
  const angle = (byId("fade").value * Math.PI) / 2;
  for (const [element, volume] of [[recording, Math.cos(angle)], [synthesis, Math.sin(angle)]]) {
    element.volume = volume;
    element.muted = byId("mute").checked || volume < 0.01;
  }
}

function keepInStep() {
  if (Math.abs(synthesis.currentTime - recording.currentTime) > 0.04) synthesis.currentTime = recording.currentTime;
  if (!recording.paused && synthesis.paused && synthesis.src) synthesis.play().catch(() => {});
}

function followSound() {
  const seconds = recording.currentTime, x = seconds * pixelsPerSecond;
  byId("playhead").style.left = `${x}px`;
  byId("time").textContent = `${Math.floor(seconds)} s`;
  byId("seek").value = seconds / recording.duration || 0;
  sheet.scrollLeft = x - sheet.clientWidth / 3;
  cancelAnimationFrame(nextFrame);
  if (!recording.paused) nextFrame = requestAnimationFrame(followSound);
}

byId("play").onclick = togglePlaying;
byId("seek").oninput = (event) => (recording.currentTime = event.target.value * recording.duration || 0);
byId("strip").onclick = (event) => (recording.currentTime = event.offsetX / pixelsPerSecond);
byId("clicks").onchange = () => loadRecording(recording.currentTime);
byId("fade").oninput = byId("mute").onchange = mix;
recording.onseeking = followSound;
recording.onplaying = () => { setPlaying(true); keepInStep(); };
recording.onpause = () => { synthesis.pause(); if (recording.paused && recording.readyState) setPlaying(false); };
recording.onseeked = recording.ontimeupdate = keepInStep;
mix();
