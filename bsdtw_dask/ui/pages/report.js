// The table of recordings: filtered, sorted and shown a page at a time.
const PAGE = 25;
const byId = (id) => document.getElementById(id);
const { names, columns } = JSON.parse(byId("data").textContent);
const status = columns[names.indexOf("status")];
const collator = new Intl.Collator(undefined, { numeric: true });
let order = columns[0].map((_, row) => row);
let page = 0;

function show() {
  const text = byId("filter").value.toLowerCase();
  const matches = (row) => columns.some((cells) => String(cells[row] ?? "").toLowerCase().includes(text));
  const rows = text ? order.filter(matches) : order;
  const first = page * PAGE;
  const body = byId("recordings").tBodies[0];
  body.replaceChildren();
  for (const row of rows.slice(first, first + PAGE)) {
    const line = body.insertRow();
    line.className = status[row];
    for (const cells of columns) {
      const cell = line.insertCell();
      cell.textContent = cells[row] ?? "";
      cell.className = typeof cells[row] === "number" ? "number" : cell.textContent.length > 40 ? "long" : "";
    }
  }
  byId("count").textContent = `${Math.min(first + 1, rows.length)} to ${first + body.rows.length} of ${rows.length}`;
  byId("previous").disabled = page === 0;
  byId("next").disabled = first + PAGE >= rows.length;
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

function turnTo(number) {
  page = number;
  show();
}

names.forEach((name, column) => {
  const heading = byId("recordings").tHead.rows[0].appendChild(document.createElement("th"));
  heading.appendChild(document.createElement("button")).textContent = name;
  heading.onclick = () => sortBy(heading, columns[column]);
});
byId("filter").oninput = () => turnTo(0);
byId("previous").onclick = () => turnTo(page - 1);
byId("next").onclick = () => turnTo(page + 1);
show();
