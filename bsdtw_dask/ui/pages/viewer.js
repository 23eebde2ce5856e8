// The viewer asks the server for one frame at a time: drawn charts, and the beats in view.
const PLAY_MS = 200;
const POLL_MS = 1000;
const [CHART_LEFT, CHART_RIGHT, CHART_WIDTH] = [48, 14, 1100];
const byId = (id) => document.getElementById(id);
const given = JSON.parse(byId("start").textContent);
let start = 0;
let frame = null;
let playing = false;
let latest = 0;
let timer;

function choice() {
  const values = ["recording", "channel", "signal", "fs"].map((name) => [name, byId(name).value]);
  return new URLSearchParams(values.filter(([, value]) => value));
}

async function ask(address, options) {
  const response = await fetch(address, options).catch(() => {
    throw new Error("The viewer has stopped; run `bsdtw view` again.");
  });
  const answer = await response.json();
  if (answer.error) throw new Error(answer.error);
  return answer;
}

async function show(time) {
  clearTimeout(timer);
  if (!byId("recording").value) return;
  const request = ++latest;
  const began = performance.now();
  start = Math.max(time, 0);
  try {
    const answer = await ask(`frame?${choice()}&start=${start}&seconds=${byId("seconds").value}`);
    if (request !== latest) return;
    draw((frame = answer));
  } catch (error) {
    if (request === latest) fail(error);
    return;
  }
  const atEnd = frame.start + Number(byId("seconds").value) >= frame.duration - 1 / frame.fs;
  if (playing && atEnd && !frame.growing) setPlaying(false);
  // While a source grows, playing at its end follows it, and a time not yet read is waited for.
  if (playing) timer = setTimeout(() => show(start + (performance.now() - began) / 1000), PLAY_MS);
  else if (frame.growing) timer = setTimeout(() => show(start), POLL_MS);
  if (!frame.growing || (given.live && !playing)) start = frame.start;
}

function draw({ waveform, trend, headings, rows, channels, channel, duration, fs, signal, warning, ...rest }) {
  byId("message").textContent = warning;
  byId("waveform").innerHTML = waveform;
  byId("trend").innerHTML = trend;
  if (String([...byId("channel").options].map((option) => option.value)) !== String(channels)) {
    byId("channel").replaceChildren(...channels.map((name) => new Option(name, name)));
  }
  byId("channel").value = channel;
  const length = `${clock(duration)}${rest.growing ? " so far" : ""}`;
  byId("position").textContent = `${clock(rest.start)} of ${length}; ${signal.toUpperCase()} at ${+fs.toFixed(3)} Hz`;
  byId("download").href = `features.csv?${choice()}`;
  byId("beats").tHead.replaceChildren(line("th", headings));
  byId("beats").tBodies[0].replaceChildren(...rows.map((cells) => line("td", cells)));
}

function line(tag, cells) {
  const row = document.createElement("tr");
  for (const text of cells) row.appendChild(document.createElement(tag)).textContent = text;
  return row;
}

function clock(seconds) {
  const whole = Math.floor(seconds + 1e-6);
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${two((whole % 3600) / 60)}:${two(whole % 60)}`;
}

function fail(error) {
  setPlaying(false);
  byId("message").textContent = error.message;
  for (const part of ["waveform", "trend", "position"]) byId(part).replaceChildren();
  byId("beats").tBodies[0].replaceChildren();
  byId("download").removeAttribute("href");
}

function setPlaying(value) {
  playing = value;
  byId("play").disabled = value;
  byId("pause").disabled = !value;
}

function open() {
  byId("channel").replaceChildren();
  show(0);
}

async function upload() {
  const [file] = byId("upload").files;
  if (!file) return;
  try {
    if (file.size > given.largestUpload) {
      throw new Error(`${file.name} is over ${given.largestUpload / 2 ** 20} MB; open it with \`bsdtw view FILE\`.`);
    }
    const added = await ask(`upload?name=${encodeURIComponent(file.name)}`, { method: "POST", body: file });
    byId("recording").add(new Option(added.name, added.recording, true, true));
    open();
  } catch (error) {
    fail(error);
  }
}

function jump() {
  const time = byId("jump").value.replace(",", ".").split(":").reduce((total, part) => 60 * total + Number(part), 0);
  if (Number.isFinite(time)) show(time);
  else byId("message").textContent = "Give a time in seconds, or as h:mm:ss.";
}

function jumpInTrend(event) {
  if (!frame) return;
  const box = byId("trend").getBoundingClientRect();
  const x = ((event.clientX - box.left) / box.width) * CHART_WIDTH;
  const [first, last] = frame.trendLimits;
  show(first + ((x - CHART_LEFT) / (CHART_WIDTH - CHART_LEFT - CHART_RIGHT)) * (last - first) - byId("seconds").value / 2);
}

const step = (direction) => show(Math.min(start, frame?.duration ?? 0) + direction * byId("seconds").value);
byId("back").onclick = () => step(-1);
byId("forward").onclick = () => step(1);
byId("play").onclick = () => (setPlaying(true), show(start));
byId("pause").onclick = () => (setPlaying(false), show(frame?.start ?? 0));
byId("recording").onchange = open;
byId("upload").onchange = upload;
byId("jump").onchange = jump;
byId("trend").onclick = jumpInTrend;
for (const name of ["channel", "signal", "fs", "seconds"]) byId(name).onchange = () => show(start);

given.names.forEach((name, number) => byId("recording").add(new Option(name, number)));
if (given.channel) byId("channel").add(new Option(given.channel, given.channel));
byId("signal").value = given.signal ?? "";
byId("fs").value = given.fs ?? "";
setPlaying(given.live);
show(given.live ? 1e9 : 0);
