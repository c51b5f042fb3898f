// Each run of `cdr-pg explore` has an address of its own. This form carries the view over to it.

const form = document.querySelector("#return"), box = form.querySelector("input");

box.oninput = () => box.setCustomValidity("");
form.onsubmit = (event) => {
  event.preventDefault();
  const [address] = box.value.match(/http:\/\/(127\.0\.0\.1|localhost):\d+\/[\w-]+\//) ?? [];
  if (address) return location.assign(address + location.hash);
  box.setCustomValidity("The address looks like http://127.0.0.1:41873/kq3…/");
  box.reportValidity();
};
