import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

/**
 * A backend on a free port. Each request is added to `seen` as `{ method, url, headers, body }`,
 * and is answered with that as JSON, or by `answer(record, response)`.
 */
export async function startUpstream(answer = echo) {
  const seen = [];
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => null);
    if (body === null) return;
    const record = { method: request.method, url: request.url, headers: request.headers, body: body.toString() };
    seen.push(record);
    await answer(record, response);
  });
  // Closing an idle connection could race the gateway's reuse of it, and writes are never retried.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    seen,
    server,
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}

function echo(record, response) {
  response.setHeader("content-type", "application/json");
  response.end(JSON.stringify(record));
}
