// The table of neighbours.

import { caption, cell } from "./cells.js";
import { coloured } from "./colours.js";
import { $, element, refill } from "./dom.js";
import { thumbs } from "./marks.js";
import { change, view } from "./view.js";

// The bar is as long as the distance, and is divided as the squared distance is.
function bar(row, farthest, fields) {
  const total = row.parts.reduce((sum, part) => sum + part, 0);
  const shares = row.parts.length ? row.parts.map((part) => part / (total || 1)) : [1];
  const pieces = shares.map((share, field) => {
    const piece = coloured(element("span"), field, fields.length);
    piece.style.width = `${100 * share * row.distance / (farthest || 1)}%`;
    if (row.parts.length && share) piece.title = `${fields[field]}: ${Math.round(100 * share)}%`;
    return piece;
  });
  const ariaLabel = pieces.map((piece) => piece.title).filter(Boolean).join(", ");
  return element("div", { className: "bar", role: "img", ariaLabel }, ...pieces);
}

function remark({ neighbours, groups }) {
  if (!neighbours.length && view.filters.length) return "No row meets the filters.";
  if (!neighbours.length) return view.words ? "No row was found for these words." : "There are no other rows.";
  return groups > 1 ? `The liked rows form ${groups} groups, and each is searched. The sliders are the first group's.` : "";
}

export function showResults(answer, { table, fields, learns }, pick) {
  const { picked, query, neighbours, weights, absent, estimated } = answer;
  const farthest = Math.max(...neighbours.map((row) => row.distance));

  function ofField(tag, field, content) {
    const counts = weights[field] && !absent.includes(fields[field]);
    const made = element(tag, { className: counts ? "value" : "value off" }, content);
    made.dataset.field = fields[field];
    return coloured(made, field, fields.length);
  }

  function line(className, row, contents) {
    const first = ["named", "thumbs", "distance", "parts"].map((name, n) =>
      element("td", { className: name }, ...[contents[n] ?? []].flat()));
    return element("tr", { className }, ...first, ...row.values.map((value, field) => ofField("td", field, cell(value))));
  }

  const titles = estimated ? ["", "", "estimated distance", ""] : ["", "", "distance", "by field"];
  $("thead").replaceChildren(element("tr", {},
    ...titles.map((title) => element("th", {}, title)),
    ...(picked ?? query).values.map((_, field) => ofField("th", field, fields[field]))));
  const source = answer.marked.length ? "learned from your marks" : picked ? "with your changes" : "as you typed it";
  refill($("tbody"), [
    ...(picked ? [line("picked", picked, [caption(picked)])] : []),
    ...(query ? [line("query", query, [caption({ ...query, title: "The query", details: source })])] : []),
    ...neighbours.map((row) => line("neighbour", row, [
      caption(row, "button", { onclick: () => pick(row.key) }),
      learns ? thumbs(row) : [],
      row.distance === null ? "–" : String(Number(row.distance.toPrecision(3))),
      bar(row, farthest, fields),
    ])),
  ]);
  const subject = picked?.title ?? `“${view.words ?? ""}”`, heading = `Nearest to ${subject}`;
  document.title = `${subject} · ${table}`;
  if ($("#heading").textContent !== heading) $("#heading").textContent = heading;
  $("#time").textContent = `found in ${answer.milliseconds.toFixed(1)} ms`;
  $("#remark").textContent = [remark(answer), ...answer.remarks].join(" ").trim();
  if (!answer.next_limit && document.activeElement === $("#more")) $("tbody tr:last-child button")?.focus();
  $("#more").hidden = !answer.next_limit;
  $("#more").onclick = () => change({ limit: answer.next_limit }, $("#more"));
}
