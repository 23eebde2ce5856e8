// The page's state, and how it asks the server. Times are seconds from the recording's start.
const byId = (id) => document.getElementById(id);
const given = JSON.parse(byId("start").textContent);
const LISTED = 100;

const place = {
  version: given.version, // of the stores, as far as the page has followed them
  filter: {}, // the fields of the list's form
  most: LISTED,
  recording: null,
  rank: null, // its place in the sorted list before it was edited
  taken: given.taken, // its rate, and a channel that is taken as a kind of signal
  about: null, // the server's overview of it, once that is drawn
  layout: null, // that of the figures on the page
  start: 0,
  seconds: 10,
  playing: given.live,
  drawing: null, // a promise that the view has been drawn
  drawn: [],
  chosen: null, // a lane and a start; with a stop for a stretch, or else with a spot and any beat
  undoable: [], // the numbers of the edits that it had when it was opened, and of those made here
  noted: null, // the edit that the note's field is for; without one, it is for the next
  unsaved: [],
  waiting: 0, // actions that have not finished
  trouble: "", // why the server cannot be followed
  error: "", // why the last action failed
  notice: "",
};

function update(changes) {
  Object.assign(place, changes);
  const { about, trouble, error, notice } = place;
  const warnings = about ? [about.reason, about.failure, ...about.warnings] : [];
  for (const [id, lines] of Object.entries({ warnings, error: [trouble, error], notice: [notice] })) {
    byId(id).textContent = lines.filter(Boolean).map(sentence).join("\n");
  }
}

const sentence = (text) => text.replace(/^[a-z](?=[a-z]* )/, (letter) => letter.toUpperCase());

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function unpack(_, value) {
  if (value?.doubles === undefined) return value;
  return new Float64Array(Uint8Array.from(atob(value.doubles), (c) => c.charCodeAt(0)).buffer);
}

function fields(more = {}) {
  const pairs = Object.entries({ recording: place.recording, ...place.taken, ...place.filter, ...more });
  return new URLSearchParams(pairs.filter(([, value]) => (value ?? "") !== "" && value !== false));
}

async function send(route, query, options) {
  const response = await fetch(`${given.routes}${route}?${query}`, options).catch(() => null);
  const stopped = { error: "the viewer has stopped; run `bsdtw view` again, and open the address that it prints" };
  const answer = response ? JSON.parse(await response.text(), unpack) : stopped;
  if (!answer.error) return answer;
  const isTrouble = !response || response.status === 403;
  if (isTrouble) update({ trouble: answer.error });
  throw Object.assign(new Error(answer.error), { isTrouble, isUndone: answer.undone });
}

const ask = (route, more) => send(route, fields({ rank: place.rank, ...more }));

function report(error) {
  update({ playing: false, error: error.isTrouble ? "" : error.message });
}

// Actions run one after another, so that each finds the page as the last one left it.
let turn = Promise.resolve();
function inTurn(action) {
  place.waiting++;
  turn = turn.then(action).catch(report).finally(() => place.waiting--);
}

// What the reviewer does next also ends the last error.
const onAction = (action) => (event) => inTurn(() => (update({ error: "" }), action(event)));

// An action that never runs twice at once, and runs again if it was called for in between.
function latest(action) {
  let [running, again] = [null, false];
  async function run() {
    while (again) {
      again = false;
      await action().catch(report);
    }
    running = null;
  }
  return () => {
    again = true;
    return (running ??= run());
  };
}

function elapsed(seconds) {
  const whole = Math.floor(seconds + 1e-3);
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${two((whole % 3600) / 60)}:${two(whole % 60)}`;
}

// Bokeh's time axes count milliseconds since 1970.
const toAxis = (seconds) => (place.about.origin ?? 0) + 1000 * seconds;
const fromAxis = (time) => (time - (place.about.origin ?? 0)) / 1000;
const clockAt = (seconds) => new Date(toAxis(seconds)).toISOString().replace(/T(.{8}).*/, " $1");
const onAxis = (seconds) => (place.about.origin === null ? elapsed(seconds) : clockAt(seconds).slice(-8));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

const address = () => `/#${fields(place.recording === null ? {} : { start: place.start.toFixed(2), seconds: place.seconds.toFixed(2) })}`;

// Browsers limit how often the address may change.
function writeAddress(delay = 100) {
  const write = () => history.replaceState(null, "", address());
  clearTimeout(writeAddress.timer);
  if (delay) writeAddress.timer = setTimeout(write, delay);
  else write();
}
