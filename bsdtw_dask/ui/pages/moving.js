// Opening a recording, moving about in it, and following its store.
const SHORTEST_VIEW = 0.2;
const hasLanes = () => Boolean(place.about?.channels.length);

// Nothing that was typed or chosen for one recording carries over to another.
async function open(recording, { start = 0, seconds = place.seconds, taken = given.taken, isNewStep = true } = {}) {
  const isOther = recording !== place.recording;
  await releaseNote();
  const draft = isOther ? takeNote() : "";
  if (isOther && isNewStep && place.recording !== null) {
    writeAddress(0);
    history.pushState(null, "", address());
  }
  const notice = draft && `the note “${draft}” was typed for no edit, and is not saved`;
  update({ recording, taken, start, seconds, about: null, chosen: null, notice });
  if (place.rank !== null) {
    place.rank = null;
    list();
  }
  writeAddress();
  markCurrent();
  await load();
}

// Shows the recording as it is now.
async function load() {
  const before = place.about;
  try {
    if (!before) showRecording("loading");
    const about = await ask("overview");
    if (about.channels.length && about.layout !== place.layout) {
      update({ about: null, layout: null });
      await embed(await ask("figures"));
      const times = model("lanes", "times");
      times.change.connect(() => hasLanes() && moved(fromAxis(times.start), (times.end - times.start) / 1000));
      place.layout = about.layout;
    }
    if (!before) place.undoable = about.edits.map(({ number }) => number);
    const isSame = about.seen === before?.seen && about.channels.length === before.channels.length;
    update({ about, chosen: isSame ? place.chosen : null });
    if (hasLanes()) {
      const { start, seconds } = place;
      model("lanes", "times").bounds = [toAxis(0), toAxis(Math.max(about.duration, SHORTEST_VIEW))];
      drawOverview(about);
      go(start, seconds);
      await place.drawing;
    }
  } catch (error) {
    if (!before) byId("options").open = /rate/.test(error.message);
    throw error;
  } finally {
    showRecording(hasLanes() ? "open" : "closed");
  }
}

function showRecording(stage) {
  const { about, recording, taken } = place;
  document.body.dataset.stage = stage;
  const subject = about?.subject && about.subject !== about.name ? ` (${about.subject})` : "";
  byId("name").textContent = recording === null ? "Pick or upload a recording" : recording + subject;
  const names = new Set(["", ...(about?.channels ?? []).map(({ name }) => name), taken.channel ?? ""]);
  if (!byId("taken").contains(document.activeElement) || !about?.growing) {
    byId("channel").replaceChildren(...[...names].map((name) => new Option(name, name)));
    for (const name of ["channel", "signal", "fs"]) byId(name).value = taken[name] ?? "";
  }
  showEdits();
  showChoice();
}

// Follows any change of the stores. `isOwn` if this page has just made it.
async function follow(isOwn = false) {
  const { version, counts, listed } = await ask("changes", { since: place.version });
  const before = place.about;
  if (version === place.version) return before?.growing || before?.pending ? load() : undefined;
  const changes = Object.entries(counts).map(([what, count]) => `${counted(count, "recording")} ${what}`);
  update({ version, notice: changes.length ? `the store has changed: ${changes.join(", ")}` : place.notice });
  list();
  if (listed) {
    if (!before) update({ error: "" });
    await load();
    const isEdited = before && JSON.stringify(before.edits) !== JSON.stringify(place.about.edits);
    if (before && before.seen !== place.about.seen) update({ notice: `${place.notice}. This one is among them` });
    else if (isEdited && !isOwn) update({ notice: "the edits of this recording were changed elsewhere" });
    await chooseAgain();
  } else if (before) {
    takeNote();
    update({ recording: null, about: null, chosen: null, error: "", notice: `${place.recording} was removed from the store` });
    showRecording("closed");
    writeAddress();
  }
}

const redraw = latest(async () => {
  const { about, start, seconds } = place;
  if (!hasLanes()) return;
  const stretch = await ask("stretch", { start: start - seconds, stop: start + 2 * seconds });
  if (about === place.about) drawLanes(stretch);
});

function moved(start, seconds) {
  const { origin, duration, growing } = place.about;
  Object.assign(place, { start, seconds });
  place.drawing = redraw();
  model("overview", "view").data = strips([start, start + seconds]);
  model("rates", "times").setv({ start: toAxis(start), end: toAxis(start + seconds) });
  const clock = origin === null ? "" : `, at ${clockAt(start)}`;
  byId("position").textContent = `${elapsed(start)} of ${elapsed(duration)}${growing ? " so far" : ""}${clock}`;
  writeAddress();
}

function go(start, seconds = place.seconds) {
  const { duration, growing } = place.about;
  seconds = Math.max(Math.min(seconds, growing ? Infinity : duration), SHORTEST_VIEW);
  start = Math.max(Math.min(start, duration - seconds), 0);
  model("lanes", "times").setv({ start: toAxis(start), end: toAxis(start + seconds) });
  moved(start, seconds);
}

const centre = (time, seconds = place.seconds) => go(time - seconds / 2, seconds);
const zoom = (factor) => centre(place.start + place.seconds / 2, place.seconds * factor);

async function goToTime(text) {
  const { time } = await ask("time", { text, near: place.start + place.seconds / 2 });
  centre(time);
  await choose({ start: time });
}

// The address may give a `time` in place of a `start`.
async function followAddress(hash) {
  const held = Object.fromEntries(new URLSearchParams(hash.slice(1)));
  const own = (names) => Object.fromEntries(names.filter((name) => held[name]).map((name) => [name, held[name]]));
  update({ filter: own(FILTERS.map(({ name }) => name)) });
  byId("sorting").open ||= Object.keys(place.filter).some((name) => name !== "search");
  showFilter();
  list();
  const recording = held.recording ?? (await ask("recordings", { most: 1 })).rows[0]?.name;
  if (recording === undefined) return showRecording("closed");
  const taken = { ...given.taken, ...own(["channel", "signal", "fs"]) };
  await open(recording, { start: Number(held.start) || 0, seconds: Number(held.seconds) || 10, taken, isNewStep: false });
  if (held.time && hasLanes()) await goToTime(held.time);
}
