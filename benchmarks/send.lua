-- For wrk: one OneSignal send for each request, no two alike.
local app, people, run
local sent = 0
local headers = {["Authorization"] = "Key benchmark", ["Content-Type"] = "application/json"}

function init(args)
  app, people, run = args[1], tonumber(args[2]), tonumber(args[3])
  math.randomseed(run)
  local pause = tonumber(args[4])
  delay = pause > 0 and function() return pause end or nil
end

function request()
  sent = sent + 1
  local person = math.random(people)
  return wrk.format("POST", nil, headers, string.format(
    '{"app_id":"%s","include_aliases":{"external_id":["user-%d"]},"target_channel":"push",' ..
    '"contents":{"en":"Your order %d-%d has shipped."}}', app, person, run, sent))
end

function done(summary, latency)
  print(string.format('{"requests":%d,"refused":%d,"seconds":%f,"p50":%f,"p99":%f}',
    summary.requests, summary.errors.status, summary.duration / 1e6,
    latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
end
