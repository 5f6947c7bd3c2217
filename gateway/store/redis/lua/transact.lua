-- Applies the writes of a transaction that has passed check.lua, and answers with the packed fits.

for index = 1, #records / 2 do
  local key, value, expires = KEYS[1 + #record_reads + index], ARGV[records[2 * index - 1]], records[2 * index]
  if value then
    set_until(key, struct.pack('>d', expires) .. value, expires)
  else
    call('DEL', key)
  end
end
for _, change in ipairs(members) do
  local name, member, expires = change[1][1], change[1][2], change[2]
  if expires then
    add_member(name, member, expires)
  else
    remove_member(name, member)
  end
end
for _, names in ipairs(folds) do
  fold(open_ledger(names[1]), open_ledger(names[2]))
end
for _, change in ipairs(clears) do
  clear(open_ledger(change[1]), change[2])
end
for _, entry in ipairs(entries) do
  for _, name in ipairs(entry[1]) do
    enter(open_ledger(name), entry[2], entry[3], entry[4])
  end
end
save_ledgers()
return cmsgpack.pack(fits)
