// Filling Bokeh's figures with what the server sends.
const documents = {};
const model = (figure, name) => documents[figure].get_model_by_name(name);
const panels = () => documents.lanes?.roots()[0]?.children ?? [];
const MARKED_SECONDS = 45;
const [LOWEST_LANE, LANE_BORDERS] = [44, 8]; // pixels

async function embed({ figures, legend }) {
  byId("legend").replaceChildren(...legend.map(legendEntry));
  for (const [name, item] of Object.entries(figures)) {
    documents[name]?.clear();
    byId(name).replaceChildren();
    const before = Bokeh.documents.length;
    await Bokeh.embed.embed_item(item, name);
    [documents[name]] = Bokeh.documents.splice(before);
  }
  fitLanes();
}

function legendEntry({ text, sign, colour }) {
  const [entry, key] = [element("span", ` ${text}`), element("b", sign)];
  key.style.color = colour;
  entry.prepend(key);
  return entry;
}

// The lanes share the height that is left. If they are too many, they scroll.
function fitLanes() {
  const height = Math.floor(byId("lanes").clientHeight / panels().length) - LANE_BORDERS;
  for (const panel of panels()) panel.frame_height = Math.max(height, LOWEST_LANE);
}

function strips(limits) {
  const times = Array.from(limits ?? [], toAxis);
  return { a: times.filter((_, k) => k % 2 === 0), b: times.filter((_, k) => k % 2 === 1) };
}

function fit(range, lists, least) {
  let [low, high] = [Infinity, -Infinity];
  for (const values of lists) {
    for (const value of values) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  const margin = 0.12 * (high - low) + Math.max(least - (high - low), 0) / 2 || 1;
  if (low <= high) range?.setv({ start: low - margin, end: high + margin });
}

// Fills a source, if the figure has it, with some of the monitor's readings. Returns them.
function drawNumerics(source, own) {
  if (!source) return { x: [], y: [] };
  return (source.data = {
    x: own.flatMap(({ x }) => Array.from(x, toAxis)),
    y: own.flatMap(({ y }) => Array.from(y)),
    name: own.flatMap(({ x, name }) => Array.from(x, () => name)),
    marker: own.flatMap(({ x, marker }) => Array.from(x, () => marker)),
  });
}

const ofKind = (numerics, kind) => numerics.filter((readings) => readings.kind === kind);

function drawOverview({ lanes, step, duration, excluded, episodes, numerics }) {
  model("overview", "times").setv({ start: toAxis(0), end: toAxis(duration) });
  lanes.forEach((overview, index) => {
    model("lanes", `lane${index}.excluded`).data = strips(excluded[index]);
    if (!overview) return;
    const x = overview.rate.map((_, bin) => toAxis((bin + 0.5) * step));
    const nothing = x.map(() => NaN);
    const usable = overview.usable.map((share) => 0.85 * (share || 0));
    model("overview", `course${index}`).data = { sbp: nothing, dbp: nothing, ...overview, usable, x, width: x.map(() => 1000 * step) };
  });
  const overviews = lanes.filter(Boolean);
  const [rates, pressures] = ["rate", "pressure"].map((kind) => drawNumerics(model("overview", `${kind}.numerics`), ofKind(numerics, kind)).y);
  fit(model("overview", "rate.range"), [rates, ...overviews.map((overview) => overview.rate)], 20);
  fit(model("overview", "pressure.range"), [pressures, ...overviews.flatMap((overview) => [overview.sbp ?? [], overview.dbp ?? []])], 20);
  if (episodes?.kinds.length) model("overview", "episodes").data = { row: episodes.row, a: episodes.start.map(toAxis), b: episodes.stop.map(toAxis) };
}

function drawLanes({ lanes, numerics }) {
  const [start, stop] = [toAxis(place.start), toAxis(place.start + place.seconds)];
  const visible = ({ x, y }) => y.filter((_, k) => x[k] >= start && x[k] <= stop);
  const rates = [drawNumerics(model("rates", "rate.numerics"), ofKind(numerics, "rate"))];
  (place.drawn = lanes).forEach((lane, index) => {
    const part = (name) => model("lanes", `lane${index}.${name}`);
    const curve = { x: lane.values.map((_, k) => toAxis(lane.first + k * lane.step)), y: lane.values };
    const marks = Object.entries(place.seconds > MARKED_SECONDS ? {} : (lane.marks ?? {}));
    const readings = drawNumerics(part("numerics"), numerics.filter(({ site }) => site === place.about.channels[index].site));
    part("curve").data = curve;
    fit(part("range"), [curve, readings].map(visible), 0);
    part("unusable").data = strips(lane.unusable);
    part("marks").data = {
      x: marks.flatMap(([, { x }]) => Array.from(x, toAxis)),
      y: marks.flatMap(([, { y }]) => Array.from(y)),
      colour: marks.flatMap(([name, { x }]) => Array.from(x, () => given.colours[name])),
    };
    if (lane.rates) rates.push((model("rates", `lane${index}.rates`).data = { x: lane.beats.map(toAxis), y: lane.rates }));
  });
  fit(model("rates", "rate.range"), rates.map(visible), 20);
}

// A time that was asked for is marked in all lanes, and so is a stretch that is to be excluded in all.
function drawChoice() {
  const { lane, start, stop, beat, spot } = place.chosen ?? {};
  const limits = place.chosen ? (beat?.limits ?? [start, stop ?? start]) : [];
  const isInAll = lane === undefined || (stop !== undefined && byId("all").checked);
  place.about.channels.forEach(({ editable }, k) => {
    model("lanes", `lane${k}.chosen`).data = strips(isInAll || k === lane ? limits : []);
    model("lanes", `lane${k}.spot`).data = strips(k === lane && editable && spot !== undefined ? [spot, spot] : []);
  });
  for (const name of ["cycle", "template"]) model("shape", name).data = beat?.[name] ?? { x: [], y: [] };
}

// The time under the pointer, in one of the figures.
function timeAt(event, figure) {
  const [holder, [left, right]] = [byId(figure), given.borders];
  const { start, end } = model(figure, "times");
  const share = (event.clientX - holder.getBoundingClientRect().left - left) / (holder.clientWidth - left - right);
  return fromAxis(start + share * (end - start));
}

const elementOf = (panel) => Bokeh.index.find_one(panel).el;
const laneAt = (event) => panels().findIndex((panel) => event.composedPath().includes(elementOf(panel)));
