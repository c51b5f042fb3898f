// Controls change the view, and each change of the view is searched for and shown.

import { $, element, options } from "./dom.js";
import { setUpFilters, showFilters } from "./filters.js";
import "./guards.js";
import { showMarks, titleOf, withoutMarks } from "./marks.js";
import { setUpPicker } from "./picker.js";
import { showResults } from "./results.js";
import "./return.js";
import { ask, oneAtATime, showError, showNotice } from "./server.js";
import { setUpSliders } from "./sliders.js";
import { address, change, correct, follow, view } from "./view.js";
import { setUpWords } from "./words.js";

const UNMARKED = { wanted: {}, liked: [], disliked: [], earlier: [] };
// Only a spelled-out vector makes a line of code as long as this.
const LONGEST_LINE = 1000;

async function firstKey({ table }) {
  const [first] = await ask("rows");
  if (!first) throw new Error(`${table} has no rows to search.`);
  return first.key;
}

// Rows can be deleted while the page is open. `places` count the marks, and then the picked row.
async function forget(places, overview) {
  const keys = [...view.liked, ...view.disliked];
  const marks = keys.filter((_, place) => places.includes(place));
  const notices = marks.map((key) => `${titleOf(key)} is no longer there, so its mark was dropped.`);
  if (marks.length) correct(withoutMarks(marks));
  if (places.includes(keys.length)) {
    notices.push("The row that you picked is no longer there, so this is the first row.");
    correct({ key: await firstKey(overview) });
  }
  showNotice(notices.join(" "));
}

function showCode(block, code) {
  const line = (text) => element("span", { className: text.length > LONGEST_LINE ? "long" : "" }, text);
  block.replaceChildren(...code.split(/(?<=\n)/).map(line));
}

async function start() {
  const overview = await ask("overview");
  document.title = `${overview.table} · cdr-pg explore`;
  $("#table").textContent = overview.table;
  $("#name").textContent = overview.name;
  const first = await firstKey(overview);
  const sliders = setUpSliders(overview), showWords = setUpWords(overview);

  // The weights stay, also those that were learned, so that a taste can be tried on another row.
  function pick(key) {
    change({ ...UNMARKED, key, words: null, weights: sliders.current(), limit: null });
    showNotice("");
    $("#heading").focus();
  }

  const search = oneAtATime(async () => {
    const asked = address(), answer = await ask("neighbours", asked);
    const isCurrent = asked === address();
    if (answer.gone) {
      if (isCurrent) await forget(answer.gone, overview);
      return refresh();
    }
    if (isCurrent) correct({ wanted: { ...view.wanted, ...answer.tags } });
    sliders.show(answer);
    showMarks(overview, answer);
    showResults(answer, overview, pick);
    showCode($("#sql"), answer.sql);
    showCode($("#python"), answer.python);
    showError(null);
  });

  function refresh() {
    // These do not wait for the answer, so that they can undo what caused an error.
    sliders.show();
    showWords();
    showFilters();
    showMarks(overview);
    $("#title").value = view.title ?? overview.title;
    $("#results").ariaBusy = true;
    search().then(() => ($("#results").ariaBusy = false));
  }

  setUpPicker(pick);
  setUpFilters(overview);
  $("#title").append(...options(overview.titles));
  $("#title").onchange = () => change({ title: $("#title").value }, $("#title"));
  $("#reset").onclick = () => change({ ...UNMARKED, weights: null });
  follow(first, refresh, showError);
}

// On a phone the filters and the weights fold away. The weights open as a sheet under the results.
const phone = matchMedia($("link[media]").media);
phone.onchange = () => ($("#panel").open = $("#tray").open = !phone.matches);
phone.onchange();
$("#panel").ontoggle = () => {
  if (phone.matches && $("#panel").open) $(".neighbour")?.scrollIntoView();
};

// The server may have stopped since the error, and then this page is the only way back.
$("#again").onclick = (event) => {
  event.preventDefault();
  ask("rows").then(() => location.assign("./"), showError);
};
$("#notice button").onclick = () => showNotice("");
$("#skip").onclick = () => $("#heading").focus();
$("#show-code").onclick = () => $("#code").showModal();
for (const button of document.querySelectorAll("[data-copies]")) {
  button.onclick = async () => {
    await navigator.clipboard.writeText($(`#${button.dataset.copies}`).textContent);
    button.textContent = "Copied";
    setTimeout(() => (button.textContent = "Copy"), 1500);
  };
}
start().catch(showError);
