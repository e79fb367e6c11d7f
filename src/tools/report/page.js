"use strict";
// Names come from the file, so they reach the page only as text nodes and titles.
const report = JSON.parse(document.getElementById("data").textContent);
const memoryInKeys = report.memory_bytes - report.overhead_bytes;

function add(parent, tag, className = "", text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className, textContent: text }));
}

const count = (number) => number.toLocaleString("en-US");
const share = (size) => `${(memoryInKeys ? (100 * size) / memoryInKeys : 0).toFixed(1)}%`;
const label = (node) => (node.approximate ? "~ " : "") + node.prefix;

function bytes(size) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(1, size)) / 10));
  return power ? `${(size / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB` : `${size} B`;
}

function time(millis) {
  const date = new Date(millis);
  return isNaN(date) ? `${millis} ms` : date.toISOString().replace(/T(.{5}).*/, " $1");
}

function drawFigures() {
  const title = report.files.length === 1 ? report.files[0].name : `${report.files.length} files`;
  document.title = `${title} - snapdict report`;
  document.getElementById("title").textContent = title;
  const permanent = report.expiry.find((row) => row.expires === "never").memory_bytes;
  for (const [figure, caption] of [
    [count(report.keys), `keys, ${count(report.expiring)} with an expiry`],
    [bytes(report.memory_bytes), `estimated memory in ${report.target}`],
    [bytes(report.file_bytes), "on disk"],
    [bytes(permanent), `never expires (${share(permanent)})`],
  ]) {
    const card = add(document.getElementById("figures"), "div", "figure");
    add(card, "b", "", figure);
    card.append(caption);
  }
}

// A node's children of at least `least` bytes, and one more for the keys that none of them holds.
function parts(node, least = 0) {
  const children = node.children.filter((child) => child.memory_bytes >= least);
  const rest = { prefix: "(other)", isRest: true, children: [] };
  for (const total of ["keys", "expiring", "elements", "file_bytes", "memory_bytes"]) {
    rest[total] = children.reduce((left, child) => left - child[total], node[total]);
  }
  const all = rest.keys > 0 ? [...children, rest] : children;
  return all.sort((a, b) => b.memory_bytes - a.memory_bytes);
}

// Fills the box strip by strip, adding to a strip for as long as that makes its tiles squarer.
function squarify(nodes, { x, y, width, height }) {
  const scale = (width * height) / nodes.reduce((sum, node) => sum + node.memory_bytes, 0);
  const areas = nodes.map((node) => node.memory_bytes * scale);
  const tiles = [];
  while (tiles.length < nodes.length) {
    const first = tiles.length, upright = width >= height, side = upright ? height : width;
    const stretch = (sum, last) => Math.max((side ** 2 * areas[first]) / sum ** 2, sum ** 2 / (side ** 2 * areas[last]));
    let last = first, sum = areas[first];
    while (last + 1 < nodes.length && stretch(sum + areas[last + 1], last + 1) <= stretch(sum, last)) sum += areas[++last];
    const depth = sum / side;
    for (let index = first, along = 0; index <= last; index++) {
      const length = areas[index] / depth;
      const box = upright ? { x, y: y + along, width: depth, height: length } : { x: x + along, y, width: length, height: depth };
      tiles.push({ node: nodes[index], ...box });
      along += length;
    }
    if (upright) [x, width] = [x + depth, width - depth];
    else [y, height] = [y + depth, height - depth];
  }
  return tiles;
}

const HUES = [215, 160, 35, 345, 265, 190, 85, 15, 305, 55];
const HEADING = 22;
let path = [{ ...report, prefix: "all keys", memory_bytes: memoryInKeys, children: report.prefixes }];

function drawTiles(parent, outer, box, outerHue) {
  squarify(parts(outer), box).forEach(({ node, x, y, width, height }, index) => {
    const isInner = outerHue !== undefined, hue = outerHue ?? HUES[index % HUES.length];
    const zooms = !isInner && node.children.length > 0;
    const tile = add(parent, zooms ? "button" : "div", "tile");
    const background = `hsl(${hue} ${node.isRest ? 8 : 62}% ${isInner ? 86 : 74}%)`;
    Object.assign(tile.style, { left: `${x}px`, top: `${y}px`, width: `${width}px`, height: `${height}px`, background });
    const size = bytes(node.memory_bytes);
    tile.title = `${label(node)}\n${size} (${share(node.memory_bytes)}) in ${count(node.keys)} keys`;
    const nests = zooms && width > 60 && height > 2.5 * HEADING;
    // Inside its parent, a tile has room only for what it adds to the prefix.
    const name = label(outer !== path[0] && !node.isRest ? { ...node, prefix: node.prefix.slice(outer.prefix.length) } : node);
    if (width > 40 && height > 20) add(tile, "span", "", name + (nests || height < 40 ? "  " : "\n") + size);
    if (nests) drawTiles(tile, node, { x: 4, y: HEADING, width: width - 8, height: height - HEADING - 4 }, hue);
    if (zooms) tile.onclick = () => zoom([...path, node]);
  });
}

function zoom(newPath) {
  path = newPath;
  const trail = document.getElementById("trail");
  trail.replaceChildren();
  path.forEach((node, depth) => {
    const step = add(trail, "button", "", label(node));
    step.disabled = depth === path.length - 1;
    step.onclick = () => zoom(path.slice(0, depth + 1));
  });
  drawMap();
  drawPrefixes();
}

function drawMap() {
  const map = document.getElementById("map");
  map.replaceChildren();
  drawTiles(map, path.at(-1), { x: 0, y: 0, width: map.clientWidth, height: map.clientHeight });
}

// A column sorts by its `field`, and shows `show(value, row)`.
const column = (title, field, show = String, className = "") => ({ title, field, show, className });

const [keys, elements, expiring] = [column("Keys", "keys", count), column("Elements", "elements", count), column("Expiring", "expiring", count)];
const [memory, inFile] = [column("Memory", "memory_bytes", bytes), column("In file", "file_bytes", bytes)];
const portion = column("Share", "memory_bytes", share, "share");

// Makes a table that sorts by a click on a heading. `fill(addRow, sorted)` gives it rows, and is
// called again by the function that this returns.
function makeTable(parent, columns, fill) {
  const table = add(parent, "table");
  const head = add(add(table, "thead"), "tr"), body = add(table, "tbody");
  let sorted = (rows) => rows;
  const addRow = (row) => {
    const line = add(body, "tr");
    for (const { field, show, className } of columns) {
      const cell = add(line, "td", className, row[field] === null ? "" : show(row[field], row));
      if (className === "share") cell.style.setProperty("--share", cell.textContent);
    }
    return line;
  };
  const refill = () => {
    body.replaceChildren();
    fill(addRow, sorted);
  };
  for (const { title, field, className } of columns) {
    const isText = ["name", "text"].includes(className);
    const heading = add(head, "th", isText ? "text" : className);
    add(heading, "button", "", title).onclick = () => {
      const order = { ascending: "descending", descending: "ascending" }[heading.getAttribute("aria-sort")] ?? (isText ? "ascending" : "descending");
      for (const other of head.children) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", order);
      const sign = order === "ascending" ? 1 : -1;
      sorted = (rows) => [...rows].sort((a, b) => sign * ((a[field] > b[field]) - (a[field] < b[field])));
      refill();
    };
  }
  return refill;
}

// The prefixes under the zoom, as a tree. Sorting orders siblings, and a search keeps the parents of its finds.
function makePrefixTable() {
  const prefix = column("Prefix", "prefix", (_, node) => label(node), "name");
  return makeTable(document.getElementById("prefixes"), [prefix, memory, portion, keys, expiring, elements, inFile], (addRow, sorted) => {
    const wanted = document.getElementById("search").value.trim().toLowerCase();
    const matches = (node) => !wanted || (!node.isRest && node.prefix.toLowerCase().includes(wanted));
    const leadsToMatch = (node) => matches(node) || node.children.some(leadsToMatch);
    const addRows = (ancestors) => {
      // Light prefixes deep in the tree would push heavy ones out of sight, so they wait for a zoom or a search.
      const least = wanted || ancestors === path ? 0 : path.at(-1).memory_bytes / 200;
      const all = parts(ancestors.at(-1), least);
      const shown = least > 0 && all.every((node) => node.isRest) ? [] : sorted(all).filter(leadsToMatch);
      for (const node of shown) {
        const line = addRow(node), name = line.firstChild;
        line.classList.toggle("context", node.isRest || !matches(node));
        name.style.setProperty("--depth", ancestors.length - path.length);
        if (node.children.length === 0) continue;
        name.replaceChildren();
        add(name, "button", "", label(node)).onclick = () => zoom([...ancestors, node]);
        addRows([...ancestors, node]);
      }
      return shown.length;
    };
    const scope = path.length > 1 ? ` under ${path.at(-1).prefix}` : "";
    document.getElementById("scope").textContent = `Prefixes${scope}`;
    document.getElementById("no-match").textContent = addRows(path) === 0 && wanted ? `No prefix${scope} has that text.` : "";
  });
}

function drawTable(title, rows, columns, className = "") {
  if (rows.length === 0) return;
  const section = add(document.getElementById("tables"), "section", className);
  add(section, "h2", "", title);
  makeTable(add(section, "div", "scroll"), columns, (addRow, sorted) => sorted(rows).forEach(addRow))();
}

function drawTables() {
  // Memory comes first, since a phone shows only the first few columns.
  const sizes = [memory, portion];
  const [type, encoding] = [column("Type", "type", String, "text"), column("Encoding", "encoding", String, "text")];
  drawTable("Types", report.types, [type, ...sizes, keys, elements, inFile]);
  const expiry = report.expiry.map((row, order) => ({ ...row, order })).filter((row) => row.keys > 0);
  drawTable("Expiry", expiry, [column("Expires", "order", (_, row) => row.label, "text"), ...sizes, keys, inFile]);
  drawTable("Encodings", report.encodings, [type, encoding, ...sizes, keys, inFile]);
  drawTable("Databases", report.databases, [column("Database", "db", String, "text"), ...sizes, keys, expiring, inFile]);

  const file = report.files.length > 1 ? [column("File", "file", (index) => report.files[index].name, "name")] : [];
  const key = [column("Key", "key", String, "name"), ...sizes, ...file, column("DB", "db"), type, encoding];
  const rest = [column("Expires (UTC)", "expires_at_ms", time), elements, inFile];
  drawTable("Biggest keys", report.biggest, [...key, ...rest], "wide");
  drawTable("Longest collections", report.longest, [...key, ...rest], "wide");
  drawTable("Hottest keys", report.hottest, [...key, column("Use counter", "frequency"), ...rest], "wide");
  drawTable("Idlest keys", report.idlest, [...key, column("Idle seconds", "idle_seconds", count), ...rest], "wide");
  const origin = [column("File", "name", String, "name"), column("Format", "format", String, "text")];
  drawTable("Files", report.files, [...origin, column("Saved (UTC)", "saved_at_ms", time), keys, memory], "wide");
}

drawFigures();
const drawPrefixes = makePrefixTable();
drawTables();
zoom(path);
addEventListener("resize", drawMap);
document.getElementById("search").oninput = () => drawPrefixes();
