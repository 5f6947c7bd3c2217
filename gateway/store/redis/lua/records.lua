-- A record is a string under `r:`: its expiry as a double, then its value.

local pack, unpack_struct, sub = struct.pack, struct.unpack, string.sub
local new_expiries = {} -- of those that this script has written, by slot

-- As it is stored, or false.
local function get_record(slot)
  local stored = strings[slot]
  return stored and unpack_struct('>d', stored) > now and stored
end

local function record_value(slot)
  local stored = get_record(slot)
  return stored and sub(stored, 9)
end

local function put_record(slot, value, expires)
  strings[slot], new_expiries[slot] = value and pack('>d', expires) .. value, expires
end

local function save_records()
  local deleted = {}
  for slot, expires in pairs(new_expiries) do
    if strings[slot] then
      set_until(KEYS[slot], strings[slot], expires)
    else
      deleted[#deleted + 1] = KEYS[slot]
    end
  end
  for first = 1, #deleted, MOST_ARGUMENTS do
    call('DEL', unpack(deleted, first, min(first + MOST_ARGUMENTS - 1, #deleted)))
  end
end
