"use strict";
// Decodes a picture, enlarges it a band of rows at a time, and answers with a PNG.
const BAND_ROWS = 256;
const PAGE_BYTES = 65536;
const TOO_LARGE = "it is too large for this browser";

function explained(reason) {
  return () => {
    throw new Error(reason);
  };
}

async function instantiate(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const built = await WebAssembly.instantiate(bytes).catch(explained("this browser cannot run WebAssembly with SIMD"));
  return built.instance.exports;
}

// Beyond its limits a canvas fails silently, so a pixel is drawn and read back.
function blankCanvas(width, height) {
  const context = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
  context?.fillRect(width - 1, height - 1, 1, 1);
  if (!context?.getImageData(width - 1, height - 1, 1, 1).data[3]) throw new Error(TOO_LARGE);
  context.clearRect(width - 1, height - 1, 1, 1);
  return context;
}

// Colours are enlarged premultiplied, so that hidden ones do not bleed, and alpha as a grey picture.
function takeApart(rgba, colour, alpha) {
  let opaque = true;
  for (let pixel = 0; pixel < alpha.length; pixel++) {
    const share = (alpha[pixel] = rgba[4 * pixel + 3]) / 255;
    opaque &&= share === 1;
    for (let channel = 0; channel < 3; channel++) colour[3 * pixel + channel] = rgba[4 * pixel + channel] * share + 0.5;
  }
  return opaque;
}

function putTogether(colour, alpha, rgba) {
  for (let pixel = 0; pixel < rgba.length / 4; pixel++) {
    const gain = 255 / (rgba[4 * pixel + 3] = alpha ? alpha[pixel] : 255);
    for (let channel = 0; channel < 3; channel++) rgba[4 * pixel + channel] = colour[3 * pixel + channel] * gain;
  }
}

// Grow the module's memory by areas of these sizes, and return a view of each.
function allocate(model, sizes) {
  let end = model.__heap_base.value;
  model.memory.grow(Math.ceil(sizes.reduce((a, b) => a + b) / PAGE_BYTES));
  return sizes.map((size) => new Uint8Array(model.memory.buffer, (end += size) - size, size));
}

async function enlarge({ file, scale, wasm }) {
  const bitmap = await createImageBitmap(file).catch(explained("this browser cannot read it as a picture"));
  const { width, height } = bitmap, model = await instantiate(wasm);
  const source = blankCanvas(width, height), target = blankCanvas(width * scale, height * scale);
  const band = Math.min(BAND_ROWS, height) * width * scale * scale;
  const sizes = [3 * width * height, width * height, 3 * band, band, model.lsr_scratch_size(width, 3)];
  const [colour, alpha, colourBand, alphaBand, scratch] = allocate(model, sizes);
  source.drawImage(bitmap, 0, 0);
  const opaque = takeApart(source.getImageData(0, 0, width, height).data, colour, alpha);

  for (let top = 0; top < height; top += BAND_ROWS) {
    postMessage({ progress: top / height });
    const rows = Math.min(BAND_ROWS, height - top), enlarged = new ImageData(width * scale, rows * scale);
    const run = (input, channels, output) => {
      const stride = width * channels;
      const error = model.lsr_upscale_rows(input.byteOffset, stride, width, height, channels, top, rows,
                                           output.byteOffset, stride * scale, scratch.byteOffset, scratch.length);
      if (error) throw new Error(TOO_LARGE);
      return output;
    };
    putTogether(run(colour, 3, colourBand), opaque ? null : run(alpha, 1, alphaBand), enlarged.data);
    target.putImageData(enlarged, 0, top * scale);
  }
  postMessage({ progress: 1 });
  const png = await target.canvas.convertToBlob().catch(explained(TOO_LARGE));
  return { png, width: width * scale, height: height * scale };
}

onmessage = ({ data }) =>
  enlarge(data).then(postMessage, (error) => {
    postMessage({ error: error instanceof RangeError ? TOO_LARGE : error.message });
  });
