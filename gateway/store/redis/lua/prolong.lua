-- Keeps what some ledgers hold for longer.

local names, extra = unpack(request, 3)
for _, name in ipairs(names) do
  local ledger = open_ledger(name)
  ledger.expires, ledger.keep, ledger.changed = ledger.expires + extra, ledger.keep + extra, true
end
save_ledgers()
