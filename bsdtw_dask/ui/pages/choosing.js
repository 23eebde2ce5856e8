// Choosing a beat or a stretch: by a click, step by step, or as the next doubt or episode.
const isInView = (time) => time >= place.start - 1e-3 && time <= place.start + place.seconds + 1e-3;

async function choose(chosen) {
  await releaseNote();
  place.chosen = chosen;
  showChoice();
  if (chosen.lane !== undefined) elementOf(panels()[chosen.lane]).scrollIntoView({ block: "nearest" });
}

async function chooseBeat(lane, time) {
  const { beat, spot } = await ask("beat", { lane, time });
  await choose({ lane, start: beat?.time ?? time, beat, spot });
}

// After a change, the beat stays chosen only if it is still there. Its neighbour never is.
async function chooseAgain() {
  const { chosen } = place;
  if (chosen?.spot === undefined) return;
  const { beat, spot } = await ask("beat", { lane: chosen.lane, time: chosen.start });
  if (beat && Math.abs(beat.time - chosen.start) < 1e-3) chosen.beat = beat;
  else if (chosen.beat) place.chosen = { ...chosen, beat: null, spot };
  showChoice();
}

// From what is chosen to a time.
function extendChoice(lane, time) {
  const { start, beat } = place.chosen;
  const [first, last] = beat?.limits ?? [start, start];
  return choose({ lane, start: Math.min(first, time), stop: Math.max(last, time) });
}

const spanInWords = ({ start, stop }) => `${(stop - start).toFixed(1)} s from ${onAxis(start)}`;

function showChoice() {
  const { about, chosen } = place;
  const { lane, stop, beat, text } = chosen ?? {};
  const channel = about?.channels[lane];
  const what = stop === undefined ? (beat?.verdict ?? "No beat here") : spanInWords(chosen);
  byId("verdict").textContent = channel ? [channel.name, what, text].filter(Boolean).join(": ") : "Click a beat";
  byId("values").tBodies[0].replaceChildren();
  for (const cells of beat?.values ?? []) byId("values").insertRow().append(...cells.map((cell) => element("td", cell)));
  byId("shape").hidden = !beat;
  for (const action of ["add", "delete", "exclude"]) byId(action).ariaDisabled = Boolean(whyNot(action));
  const own = lane ?? about?.channels.findIndex(({ features }) => features);
  byId("download").hidden = !about?.channels[own]?.features;
  byId("download").href = `${given.routes}features.csv?${fields({ lane: own })}`;
  byId("download").textContent = `Download the features of ${about?.channels[own]?.name}`;
  if (hasLanes()) drawChoice();
}

async function stepBeat(direction) {
  await place.drawing;
  const { chosen, drawn } = place;
  const lane = drawn[chosen?.lane]?.beats ? chosen.lane : place.about.channels.findIndex(({ features }) => features);
  const { marks, beats } = drawn[lane] ?? drawn.find((one) => one.beats) ?? {};
  if (!marks) throw new Error("no single beats are shown; zoom in");
  const [middle, own] = [place.start + place.seconds / 2, drawn.findIndex((one) => one.beats === beats)];
  const onward = (times, from) => (direction > 0 ? times.find((t) => t > from + 1e-3) : times.findLast((t) => t < from - 1e-3));
  const seen = beats.filter(isInView);
  const time = chosen && isInView(chosen.start) ? onward(beats, chosen.start) : (onward(seen, middle) ?? seen.at(direction > 0 ? -1 : 0));
  if (time === undefined) throw new Error("there is no beat to step to here");
  if (!isInView(time)) centre(time);
  await chooseBeat(own, time);
}

// Goes to what the server has found, and says so if that is in another recording.
async function visit(found, start, seconds) {
  if (found.recording === place.recording) {
    go(start, seconds);
  } else {
    const subject = place.about?.subject;
    await open(found.recording, { start, seconds });
    const { name, subject: now } = place.about;
    const entered = now && now === subject ? `another recording of ${now}: ${name}` : `another patient: ${now || name}`;
    update({ notice: [entered, place.notice].filter(Boolean).join("; ") });
  }
  if (found.stop === undefined) return;
  const names = [found.channel, ...found.channel.split(" + ")];
  const lane = place.about.channels.findIndex(({ name }) => names.includes(name));
  await choose({ lane, start: found.start, stop: found.stop, kind: found.kind, text: found.text });
}

function nothingFurther(what, backwards) {
  const among = Object.keys(place.filter).length ? " among the recordings in the list" : "";
  return new Error(`there is no ${backwards ? "earlier" : "further"} ${what}${among}`);
}

async function nextDoubt(backwards) {
  const { start, stop } = place.chosen ?? {};
  const found = await ask("doubt", { time: stop !== undefined && isInView(start) ? start : place.start - 1e-3, backwards });
  if (found.recording === null) throw nothingFurther("doubt", backwards);
  const length = (found.stop ?? 0) - found.start;
  const seconds = Math.max(1.5 * length, 12);
  await visit(found, found.start - (seconds - length) / 2, seconds);
}

// The view shows where the episode begins, and all of a short one.
async function nextEpisode(backwards) {
  const { start, kind } = place.chosen ?? {};
  const from = kind !== undefined && isInView(start) ? { time: start, kind } : { time: place.start, kind: -1 };
  const found = await ask("episode", { ...from, backwards });
  if (found.recording === null) throw nothingFurther("episode", backwards);
  const seconds = Math.min(Math.max(1.5 * (found.stop - found.start), 15), 120);
  await visit(found, found.start - seconds / 4, seconds);
}
