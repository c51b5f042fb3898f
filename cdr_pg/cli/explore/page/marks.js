// Thumbs up and down. A new mark hands the weights to the marks, and undoing it hands them back.

import { $, chip, element, refill } from "./dom.js";
import { change, view } from "./view.js";

const SIDES = { liked: "More like", disliked: "Less like" };
// By key. A chip is shown before its answer comes, and also if there is none.
const titles = new Map();

function mark(key, side) {
  // Until the answer comes, a marked row is still listed, and can be marked again.
  const now = [...view.liked, ...view.disliked].includes(key) ? withoutMarks([key]) : view;
  const marks = { liked: now.liked, disliked: now.disliked, [side]: [...now[side], key] };
  change({ ...marks, weights: null, earlier: [...now.earlier, [key, now.weights]] });
}

// The changes of the view that undo some marks. `view.earlier` has the weights before each mark.
export function withoutMarks(keys) {
  const earlier = [];
  let weights = null;
  for (const [key, before] of view.earlier) {
    weights = before ?? weights;
    if (keys.includes(key)) continue;
    earlier.push([key, weights]);
    weights = null;
  }
  const kept = (side) => view[side].filter((key) => !keys.includes(key));
  return { liked: kept("liked"), disliked: kept("disliked"), weights, earlier };
}

export function thumbs(row) {
  titles.set(row.key, row.title);
  return Object.entries(SIDES).map(([side, words]) => element("button", {
    className: `thumb ${side}`,
    title: `${words} this`,
    ariaLabel: `${words} ${row.title}`,
    onclick: () => mark(row.key, side),
  }));
}

export const titleOf = (key) => titles.get(key) ?? `#${key.slice(1, -1).replaceAll('"', "")}`;

export function showMarks({ learns }, answer) {
  for (const row of answer?.marked ?? []) titles.set(row.key, row.title);
  $("#hint").hidden = !learns || view.liked.length + view.disliked.length > 0;
  refill($("#marks"), Object.keys(SIDES).flatMap((side) =>
    view[side].map((key) => chip(titleOf(key), () => change(withoutMarks([key])), side))));
}
