import { copyFile } from "node:fs/promises";
import { Agent } from "node:https";
import { Gateway } from "./gateway.js";

/** The address of a load balancer that is not there: each node's agent dials that node instead. */
export const PUBLIC_URL = "https://localhost:8443";

/** A node that is ready to start. It shares the key file of `first`, or is the first itself. */
export async function createNode(url, first, config = {}) {
  const node = await Gateway.create(config);
  await node.configure({ store: { url } });
  if (first) await copyFile(first.path("master.key"), node.path("master.key"));
  await putBehindBalancer(node);
  return node;
}

export async function startNode(node) {
  await node.start();
  if (node.url === PUBLIC_URL) return node;
  // It lost its port to another test, and was given a new address.
  await putBehindBalancer(node);
  await node.restart();
  return node;
}

/** Real processes, each with its own folder, on one database. */
export async function startCluster(url, size, config = {}) {
  const first = await startNode(await createNode(url, null, config));
  const others = Array.from({ length: size - 1 }, async () => startNode(await createNode(url, first, config)));
  return [first, ...(await Promise.all(others))];
}

/** The same browser, cookie jar and all, whose requests now reach `node`. */
export function via(node, browser) {
  return Object.assign(node.browser(browser.headers), { cookies: browser.cookies });
}

async function putBehindBalancer(node) {
  node.url = PUBLIC_URL;
  node.agent = new Agent({ ...node.agent.options, port: node.port });
  await node.configure({ server: { public_url: PUBLIC_URL } });
}
