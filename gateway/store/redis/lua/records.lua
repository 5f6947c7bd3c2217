-- A record is a string under `r:`: its expiry as a double, then its value.

local values, expiries, written = {}, {}, {} -- of those this script has met, by name

-- Its value and its expiry, or false.
local function get_record(name)
  if values[name] == nil then
    local stored = call('GET', namespace .. 'r:' .. name)
    values[name], expiries[name] = stored and string.sub(stored, 9), stored and struct.unpack('>d', stored)
  end
  return values[name] and expiries[name] > now and values[name], expiries[name]
end

local function put_record(name, value, expires)
  values[name], expiries[name], written[name] = value, expires, true
end

local function save_records()
  for name in pairs(written) do
    local key, value, expires = namespace .. 'r:' .. name, values[name], expiries[name]
    if value then
      set_until(key, struct.pack('>d', expires) .. value, expires)
    else
      call('DEL', key)
    end
  end
end
