// A backend that streams, and real clients of it.

import { once } from "node:events";
import { EventSource } from "eventsource";
import { WebSocket, WebSocketServer } from "ws";
import { until } from "./net.js";
import { startUpstream } from "./upstream.js";

/** Echoes WebSocket messages, and holds every other answer open in `held`, by path and query. */
export async function startStreamer() {
  const [held, upgrades] = [new Map(), []];
  const upstream = await startUpstream(({ url, headers }, response) => {
    held.set(url, response);
    if (headers.accept === "text/event-stream") {
      response.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
    }
  });
  new WebSocketServer({ server: upstream.server }).on("connection", (socket, request) => {
    upgrades.push({ url: request.url, headers: request.headers, socket });
    socket.on("error", () => {}).on("message", (data, binary) => socket.send(data, { binary }));
  });
  return { ...upstream, upgrades, answerTo: (url) => until(`a request for ${url}`, () => held.get(url)) };
}

/** An open WebSocket with the browser's credentials, or else `{ status }`. */
export function openSocket(browser, path, options = {}) {
  const { url, ca } = browser.gateway;
  const headers = { ...(browser.cookies.size > 0 && { cookie: browser.cookieHeader }), ...browser.headers };
  const socket = new WebSocket(url.replace("https", "wss") + path, { ca, family: 4, headers, ...options });
  return new Promise((resolve, reject) => {
    socket.on("open", () => resolve(socket)).on("error", reject);
    socket.on("unexpected-response", (_, response) => {
      resolve({ status: response.statusCode });
      socket.terminate();
    });
  });
}

export async function echoed(socket, message) {
  const answer = Promise.race([once(socket, "message"), once(socket, "close").then(() => ["closed"])]);
  if (socket.readyState !== WebSocket.OPEN) return "closed";
  socket.send(message);
  return (await answer)[0].toString();
}

let sources = 0;

/** An open EventSource. `pass` has the backend send an event, and returns it as it arrived. */
export async function openEvents(browser, streamer, path) {
  const url = `${path}?source=${sources++}`;
  const source = new EventSource(browser.gateway.url + url, { fetch: browser.fetch });
  const events = { ended: false, received: [], close: () => source.close() };
  source.onmessage = ({ data }) => events.received.push(data);
  await new Promise((resolve, reject) => {
    source.onopen = resolve;
    source.onerror = (error) => {
      events.ended = true;
      // Not inside the handler, after which the client arms its timer to reconnect.
      queueMicrotask(events.close);
      reject(error);
    };
  });
  events.backend = await streamer.answerTo(url);
  events.pass = async (data) => {
    events.backend.write(`data: ${data}\n\n`);
    await until("an event", () => events.received.length > 0 || events.ended);
    return events.received.shift();
  };
  return events;
}
