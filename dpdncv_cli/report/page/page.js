
"use strict";
// Sorting and searching. Cells are only read and moved, so no text in them is ever parsed.
const collator = new Intl.Collator("en", { numeric: true });

function sortBy(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const numeric = heading.classList.contains("n");
  const keyed = Array.from(table.tBodies[0].rows, (row) => {
    const cell = row.cells[heading.cellIndex];
    return { row, key: numeric ? cell.dataset.key : cell.textContent };
  });
  // A cell with no value comes last in either direction.
  keyed.sort((a, b) => !a.key - !b.key || sign * (numeric ? a.key - b.key : collator.compare(a.key, b.key)));
  table.tBodies[0].append(...keyed.map(({ row }) => row));
}

function addSearch(box, rows) {
  const bar = Object.assign(document.createElement("div"), { className: "search" });
  const input = Object.assign(document.createElement("input"), { type: "search", placeholder: "Search this table" });
  const tally = Object.assign(document.createElement("output"), { value: `${rows.length} rows` });
  input.setAttribute("aria-label", input.placeholder);
  const plain = (text) => text.toLowerCase().replaceAll("−", "-");
  input.addEventListener("input", () => {
    const wanted = plain(input.value.trim());
    for (const row of rows) row.hidden = !Array.from(row.cells).some((cell) => plain(cell.textContent).includes(wanted));
    tally.value = (wanted ? `${rows.filter((row) => !row.hidden).length} of ` : "") + `${rows.length} rows`;
  });
  bar.append(input, tally);
  box.prepend(bar);
}

for (const box of document.querySelectorAll(".table")) {
  const table = box.querySelector("table");
  const rows = Array.from(table.tBodies[0].rows);
  if (box.classList.contains("long")) addSearch(box, rows);
  for (const heading of rows.length > 5 ? table.tHead.rows[0].cells : []) {
    const button = Object.assign(document.createElement("button"), { type: "button" });
    button.append(...heading.childNodes);
    button.addEventListener("click", () => sortBy(table, heading));
    heading.append(button);
  }
}
