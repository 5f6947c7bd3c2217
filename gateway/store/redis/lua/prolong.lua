-- Keeps what some ledgers hold for longer.

local extra, numbers = unpack(request)
for _, number in ipairs(numbers) do
  local ledger = open_ledger(LEDGERS + number)
  ledger.expires, ledger.keep, ledger.changed = ledger.expires + extra, ledger.keep + extra, true
end
save_ledgers()
