// The long tables: filtered, sorted and shown a page at a time.
const PAGE = 25;
const byId = (id) => document.getElementById(id);
const collator = new Intl.Collator(undefined, { numeric: true });
const element = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });

// Its code has a digit for each part's usable share, then a letter for each part's rate.
function timeline(code) {
  const canvas = Object.assign(document.createElement("canvas"), { width: 320, height: 48 });
  const [pen, parts] = [canvas.getContext("2d"), code.length / 2];
  const width = canvas.width / parts;
  for (let part = 0; part < parts; part++) {
    pen.fillStyle = `color-mix(in srgb, #9ccbe8 ${(100 * code[part]) / 9}%, #e0e3e6)`;
    pen.fillRect(part * width, 0, width, canvas.height);
    pen.fillStyle = "#1d2329";
    pen.fillRect(part * width, 45 - 1.8 * (code.charCodeAt(parts + part) - 97), width, 3);
  }
  return canvas;
}

// A button that shows a row's command below it, ready to be copied.
function opener(line, command) {
  const below = document.createElement("tr");
  Object.assign(below.insertCell(), { colSpan: 99 }).append(element("code", command));
  function toggle() {
    if (below.isConnected) return below.remove();
    line.after(below);
    getSelection().selectAllChildren(below);
  }
  return Object.assign(element("button", "open"), { title: command, onclick: toggle });
}

// `part` finds the table's filter, its buttons and its count.
function pagedTable(table, part, { names, columns }) {
  const order = columns[0].map((_, row) => row);
  const searched = columns.filter((_, k) => !["timeline", "command"].includes(names[k]));
  const marks = columns[names.findIndex((name) => ["status", "kind"].includes(name))];
  let page = 0;

  function addRow(row) {
    const line = Object.assign(table.tBodies[0].insertRow(), { className: marks[row] });
    names.forEach((name, k) => {
      const [cell, value] = [line.insertCell(), columns[k][row]];
      cell.append(name === "timeline" ? timeline(value ?? "") : name === "command" ? opener(line, value) : (value ?? ""));
      cell.className = typeof value === "number" ? "number" : ["recording", "channel", "why"].includes(name) ? name : "";
    });
  }

  function turnTo(number) {
    const text = part("filter").value.toLowerCase();
    const matches = (row) => searched.some((cells) => String(cells[row] ?? "").toLowerCase().includes(text));
    const [rows, first] = [text ? order.filter(matches) : order, (page = number) * PAGE];
    table.tBodies[0].replaceChildren();
    rows.slice(first, first + PAGE).forEach(addRow);
    part("count").textContent = `${Math.min(first + 1, rows.length)} to ${Math.min(first + PAGE, rows.length)} of ${rows.length}`;
    part("previous").disabled = page === 0;
    part("next").disabled = first + PAGE >= rows.length;
  }

  function sortBy(heading, cells) {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    order.sort((i, j) => {
      const [a, b] = [cells[i], cells[j]];
      if (a === null || b === null) return (a === null) - (b === null);
      return sign * (typeof a === "number" ? a - b : collator.compare(a, b));
    });
    turnTo(0);
  }

  names.forEach((name, k) => {
    const heading = table.tHead.rows[0].appendChild(document.createElement("th"));
    if (name === "command") return;
    heading.append(element("button", name));
    heading.onclick = () => sortBy(heading, columns[k]);
  });
  part("filter").oninput = () => turnTo(0);
  part("previous").onclick = () => turnTo(page - 1);
  part("next").onclick = () => turnTo(page + 1);
  turnTo(0);
}

async function unpacked(data) {
  if (!data.gzip) return data;
  const bytes = new Blob([Uint8Array.from(atob(data.gzip), (c) => c.charCodeAt(0))]);
  return new Response(bytes.stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

for (const table of document.querySelectorAll("table[data-prefix]")) {
  const part = (name) => byId(table.dataset.prefix + name);
  unpacked(JSON.parse(part("data").textContent)).then((data) => pagedTable(table, part, data));
}
for (const kind of document.querySelectorAll("#episodes button")) {
  kind.onclick = () => {
    byId("listed").open = true;
    Object.assign(byId("episode-filter"), { value: kind.textContent }).oninput();
  };
}
