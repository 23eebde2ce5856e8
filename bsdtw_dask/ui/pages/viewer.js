// The viewer's keys, buttons, clicks and timers.
const POLL_MS = 1000;
const PLAY_MS = 100;

const inLanes = (action) => () => hasLanes() && action();
const BUTTONS = {
  back: [["ArrowLeft"], inLanes(() => go(place.start - place.seconds / 2))],
  forward: [["ArrowRight"], inLanes(() => go(place.start + place.seconds / 2))],
  closer: [["ArrowUp", "+", "="], inLanes(() => zoom(1 / 2))],
  wider: [["ArrowDown", "-"], inLanes(() => zoom(2))],
  whole: [["0"], inLanes(() => go(0, place.about.duration))],
  play: [[" "], inLanes(() => (place.playing = !place.playing))],
  next: [["n"], () => nextDoubt(false)],
  previous: [["p"], () => nextDoubt(true)],
  later: [["e"], () => nextEpisode(false)],
  earlier: [["E"], () => nextEpisode(true)],
};
// These are given the choice and the recording as they were when the key was pressed.
const EDITS = {
  add: [["a"], (chosen) => editChosen("add", chosen)],
  delete: [["d", "Delete"], (chosen) => editChosen("delete", chosen)],
  exclude: [["x"], (chosen) => editChosen("exclude", chosen)],
  undo: [["u"], () => undo(place.undoable.slice(-1))],
  reviewed: [["r"], toggleReviewed],
};
const KEYS = {
  Home: onAction(inLanes(() => go(0))),
  End: onAction(inLanes(() => go(Infinity))),
  PageUp: onAction(inLanes(() => go(place.start - place.seconds))),
  PageDown: onAction(inLanes(() => go(place.start + place.seconds))),
  ",": onAction(inLanes(() => stepBeat(-1))),
  ".": onAction(inLanes(() => stepBeat(1))),
  "/": () => byId("search").select(),
};
for (const [id, [keys, action]] of Object.entries(BUTTONS)) {
  byId(id).onclick = onAction(action);
  for (const key of keys) KEYS[key] = byId(id).onclick;
}
for (const [id, [keys, action]] of Object.entries(EDITS)) {
  byId(id).onclick = (event) => {
    const { chosen, recording, about } = place;
    if (event.repeat || !about?.editable) return;
    onAction(() => {
      if (recording !== place.recording) throw new Error("nothing was changed, since another recording has just opened");
      return action(chosen);
    })();
  };
  for (const key of keys) KEYS[key] = byId(id).onclick;
}

document.onkeydown = (event) => {
  const { key, target } = event;
  if (byId("confirm").open || event.ctrlKey || event.metaKey || event.altKey) return;
  if (key === "Enter" && target.id === "search") onAction(openFirst)();
  if (key === "Enter" && target.id === "jump") onAction(inLanes(() => goToTime(target.value)))();
  if (key === "Escape" || (key === "Enter" && target.matches("input"))) return target.blur();
  if (target.matches("input:not([type=checkbox]), select") || !KEYS[key]) return;
  event.preventDefault();
  if (!(event.repeat && place.waiting)) KEYS[key](event);
};

let pressedAt;
byId("lanes").addEventListener("pointerdown", (event) => (pressedAt = event.clientX), true);
byId("lanes").addEventListener("pointerup", (event) => {
  const lane = hasLanes() && Math.abs(event.clientX - pressedAt) < 4 ? laneAt(event) : -1;
  if (lane < 0) return;
  document.activeElement.blur();
  const time = Math.min(Math.max(timeAt(event, "lanes"), 0), place.about.duration);
  onAction(inLanes(() => (event.shiftKey && place.chosen ? extendChoice : chooseBeat)(lane, time)))();
}, true);
for (const kind of ["pointerdown", "pointermove"]) {
  byId("overview").addEventListener(kind, (event) => event.buttons && hasLanes() && centre(timeAt(event, "overview")), true);
}

async function upload() {
  const [file] = byId("upload").files;
  if (!file) return;
  if (file.size > given.largestUpload) {
    throw new Error(`${file.name} is over ${given.largestUpload / 2 ** 20} MB; open it with \`bsdtw view FILE\``);
  }
  const { recording } = await send("upload", fields({ name: file.name }), { method: "POST", body: file });
  list();
  await open(recording);
}

byId("episodes").append(...given.kinds.map((kind) => new Option(kind, kind)));
byId("filter").oninput = readFilter;
byId("filter").onchange = ({ target }) => target.matches("select") && (readFilter(), target.blur());
byId("filter").onsubmit = (event) => event.preventDefault();
byId("more").onclick = () => (update({ most: place.most + LISTED }), list());
byId("upload").onchange = onAction(upload);
byId("all").onchange = showChoice;
byId("note").onchange = () => inTurn(saveNote);
byId("taken").onchange = ({ target }) => {
  const [{ recording }, taken] = [place, Object.fromEntries(new FormData(byId("taken")))];
  target.blur();
  onAction(() => recording !== null && recording === place.recording && open(recording, { start: place.start, taken }))();
};
byId("taken").onsubmit = byId("filter").onsubmit;
window.onhashchange = () => {
  const { hash } = location;
  clearTimeout(writeAddress.timer);
  onAction(() => followAddress(hash))();
};
window.onbeforeunload = (event) => void (place.unsaved.length && event.preventDefault());
new ResizeObserver(fitLanes).observe(byId("lanes"));

// At the end of a source that grows, playing follows it.
setInterval(() => {
  byId("play").firstChild.data = place.playing ? "Pause " : "Play ";
  if (!place.playing || !hasLanes()) return;
  const atEnd = place.start + place.seconds >= place.about.duration - 1e-3;
  if (!atEnd) go(given.live ? Infinity : place.start + PLAY_MS / 1000);
  else if (!place.about.growing) place.playing = false;
}, PLAY_MS);

async function poll() {
  try {
    const { version } = await ask("changes");
    update({ trouble: "" });
    const isDue = version !== place.version || place.about?.growing || place.about?.pending;
    if (isDue && !place.waiting) inTurn(() => follow());
  } catch (error) {
    update({ trouble: error.message });
  }
  setTimeout(poll, POLL_MS);
}

bindNote(null);
window.onhashchange();
poll();
