// A row's name, and its values as ../display.py gives them.

import { element } from "./dom.js";

function canvas(className, width, values, colourOf) {
  const made = element("canvas", { className, width, height: values.length / width });
  const pixels = new ImageData(new Uint8ClampedArray(values.flatMap(colourOf)), width);
  made.getContext("2d").putImageData(pixels, 0, 0);
  return made;
}

function place({ place: degrees, kilometres }) {
  const away = kilometres.toLocaleString("en", { maximumSignificantDigits: 3 });
  if (!kilometres) return degrees;
  return element("span", { className: "place" }, `${away} km `, element("small", {}, degrees));
}

export function cell(value) {
  if (Array.isArray(value)) {
    const warmOrCold = (v) => [...(v < 0 ? [59, 111, 224] : [224, 90, 50]), 255 * Math.abs(v)];
    return canvas("strip", value.length, value, warmOrCold);
  }
  if (value?.tags) {
    const tag = ({ text, shared }) => element("span", { className: shared ? "shared" : "" }, text);
    return element("span", { className: "tags" }, ...value.tags.map(tag));
  }
  if (value?.words) {
    const piece = ([text, shared]) => (shared ? element("mark", {}, text) : text);
    return element("span", { className: "words" }, ...value.words.map(piece));
  }
  return value?.place ? place(value) : value ?? "–";
}

export function caption(row, tag = "div", properties = {}) {
  const text = element("span", { className: "caption" },
    element("span", { className: "title" }, row.title), element("small", {}, row.details));
  const made = element(tag, { className: "row", title: `${row.title}\n${row.details}`, ...properties }, text);
  if (row.picture) {
    const white = (v) => [255, 255, 255, 255 * v];
    made.prepend(canvas("picture", Math.sqrt(row.picture.length), row.picture, white));
  }
  return made;
}
