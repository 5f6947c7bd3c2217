-- Runs a group of transactions in order, and answers for each. One whose reads do not hold writes nothing.
-- What they share, such as a rate's ledger or the log's index, is read once and saved once.

local answers, start, earliest = {}, 1, now
while request[start] do
  local holds, answer, writes = check(start)
  if holds then
    apply(writes)
  end
  answers[#answers + 1], start = answer, start + request[start]
end

now = earliest -- of theirs, so nothing is dropped that one of them would have kept
save_records()
save_sets()
save_ledgers()
return answers
