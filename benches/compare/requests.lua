-- For wrk: sends the requests of a file in turn, and prints the totals as JSON.
--   arguments: FILE FIRST [PAUSE]
-- The file holds whole requests, each ended by a form feed. PAUSE is the mean wait in
-- milliseconds before each request on a connection.
-- It prints an empty line at its 256th request, by when the TLS handshakes are over.
local requests, index, sent = {}, 0, 0

function init(arguments)
  for text in io.open(arguments[1]):read("*a"):gmatch("([^\f]+)\f") do
    requests[#requests + 1] = text
  end
  index = tonumber(arguments[2])
  local pause = tonumber(arguments[3])
  if pause then
    delay = function() return math.floor(2 * pause * math.random() + 0.5) end
  end
end

function request()
  sent = sent + 1
  if sent == 256 then
    io.write("\n")
    io.flush()
  end
  index = index % #requests + 1
  return requests[index]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('{"answers":%d,"refused":%d,"failed":%d,"seconds":%f,"p99":%d}\n', summary.requests,
    errors.status, errors.connect + errors.read + errors.write + errors.timeout, summary.duration / 1e6,
    latency:percentile(99)))
end
