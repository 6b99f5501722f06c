"use strict";
const element = (id) => document.getElementById(id);
const scale = Number(document.body.dataset.scale);
const workerUrl = URL.createObjectURL(new Blob([element("worker").textContent], { type: "text/javascript" }));
let worker = null;

function say(text, failed = false) {
  element("status").textContent = text;
  element("status").classList.toggle("failed", failed);
}

function show(file, { png, width, height }) {
  for (const [id, blob] of [["before", file], ["after", png]]) {
    URL.revokeObjectURL(element(id).src);
    element(id).src = URL.createObjectURL(blob);
  }
  element("save").href = element("after").src;
  element("save").download = `${file.name.replace(/\.[^.]*$/, "")}_x${scale}.png`;
  // Show one pixel of the result per pixel of the screen, so that the browser does not resize it again.
  element("pair").style.setProperty("--width", `${width / devicePixelRatio}px`);
  element("pair").style.setProperty("--ratio", width / height);
  for (const id of ["viewport", "compare", "save", "fitting"]) element(id).hidden = false;
  element("hint").hidden = true;
  say(`${file.name}: ${width / scale} × ${height / scale} to ${width} × ${height}`);
}

// Each picture gets a new worker, which ends the work on the last one and frees its memory.
function enlarge(file) {
  if (!file) return;
  const fail = (reason) => say(`${file.name}: ${reason}`, true);
  worker?.terminate();
  worker = new Worker(workerUrl);
  worker.onerror = (event) => fail(event.message ?? "the model could not start in this browser");
  worker.onmessage = ({ data, target }) => {
    if ("progress" in data) return say(`${file.name}: enlarging, ${Math.round(data.progress * 100)}%`);
    target.terminate();
    if ("error" in data) fail(data.error);
    else show(file, data);
  };
  say(`${file.name}: reading`);
  worker.postMessage({ file, scale, wasm: element("wasm").textContent });
}

function split(percent) {
  element("slider").value = percent;
  element("pair").style.setProperty("--split", `${element("slider").value}%`);
}

element("slider").oninput = (event) => split(event.target.value);
element("pair").onpointerdown = element("pair").onpointermove = (event) => {
  const box = element("pair").getBoundingClientRect();
  if (event.buttons === 1) split(((event.clientX - box.left) / box.width) * 100);
};
element("fit").onchange = (event) => element("pair").classList.toggle("fitted", event.target.checked);
element("choose").onclick = () => element("file").click();
element("file").onchange = (event) => {
  enlarge(event.target.files[0]);
  event.target.value = "";
};
document.onpaste = (event) => enlarge(event.clipboardData.files[0]);
document.ondragover = document.ondragleave = document.ondrop = (event) => {
  event.preventDefault();
  document.body.classList.toggle("dragging", event.type === "dragover");
  if (event.type === "drop") enlarge(event.dataTransfer.files[0]);
};
split(50);
