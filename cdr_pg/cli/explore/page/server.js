// Asking the server, and showing what went wrong.

import { $ } from "./dom.js";

class Stopped extends Error {
  message = "cdr-pg explore has stopped. Run it again, and paste the new address here.";
}

// Takes null when all is well again. An error that names a field is also shown beside it.
export function showError(error) {
  $("#reason").textContent = error?.message ?? "";
  $("#error").hidden = !error;
  $("#again").hidden = error instanceof Stopped;
  $("#return").hidden = !(error instanceof Stopped);
  $("#show-code").disabled = Boolean(error);
  for (const slider of document.querySelectorAll(".slider")) {
    const isNamed = error?.message.includes(`field "${slider.dataset.field}"`) ?? false;
    const line = slider.querySelector(".wrong");
    const isNew = isNamed && line.textContent !== error.message;
    line.textContent = isNamed ? error.message : "";
    const input = slider.querySelector(".wanted input");
    if (input) input.ariaInvalid = isNamed;
    if (!isNew) continue;
    $("#panel").open = true;
    slider.scrollIntoView({ block: "nearest" });
  }
}

export function showNotice(text) {
  $("#notice span").textContent = text;
  $("#notice").hidden = !text;
}

export async function ask(name, parameters = {}) {
  const stopped = () => {
    throw new Stopped();
  };
  const response = await fetch(`${name}?${new URLSearchParams(parameters)}`).catch(stopped);
  const answer = await response.json().catch(stopped);
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// Runs `job` one at a time. Calls that come meanwhile become one more run, with the latest state.
export function oneAtATime(job) {
  let running = null, wanted = false;
  async function run() {
    while (wanted) {
      wanted = false;
      await job().catch(showError);
    }
    running = null;
  }
  return () => {
    wanted = true;
    return (running ??= run());
  };
}
