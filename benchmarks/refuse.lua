-- For wrk: OneSignal sends of one class, which are all alike or all different.
local app, class, kind, run
local sent = 0

function init(args)
  app, class, kind, run = args[1], args[2], args[3], args[4]
end

function request()
  sent = sent + 1
  local name = kind == "identical" and "same" or run .. "-" .. sent
  local headers = {["Content-Type"] = "application/json", ["Sendgate-Class"] = class}
  headers["Authorization"] = kind == "credentials" and "Key " .. name or "Key benchmark"
  if kind ~= "identical" then
    headers["Idempotency-Key"], headers["Sendgate-Campaign"] = name, name
  end
  return wrk.format("POST", nil, headers, string.format(
    '{"app_id":"%s","include_aliases":{"external_id":["user-%s"]},"target_channel":"push",' ..
    '"contents":{"en":"Your order %s has shipped."}}', app, name, name))
end
