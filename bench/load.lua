-- For wrk. Arguments: a file of requests, one on each line as METHOD PATH BODY; a name for this run;
-- and optionally a pause in milliseconds. An @ in a body becomes an id that is used only once.
local requests, count, run = {}, 0, nil

function init(args)
   run = args[2]
   for line in io.lines(args[1]) do
      local method, path, body = line:match("^(%S+) (%S+) ?(.*)$")
      local before, after = body:match('^(.*)"@"(.*)$')
      requests[#requests + 1] = before and { method, path, before, after } or wrk.format(method, path)
   end
   local pause = tonumber(args[3])
   if pause > 0 then
      delay = function() return math.random(0, 2 * pause) end
   end
end

function request()
   count = count + 1
   local next = requests[count % #requests + 1]
   if type(next) == "string" then return next end
   return wrk.format(next[1], next[2], nil, next[3] .. '"' .. run .. "-" .. count .. '"' .. next[4])
end

function done(summary, latency)
   local errors = summary.errors
   io.write(string.format("%d %d %d %d\n", summary.requests, summary.duration, latency:percentile(99),
      errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
