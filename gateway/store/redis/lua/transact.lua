-- Runs a group of transactions in order, and answers for each. One whose reads do not hold writes nothing.
-- What they share, such as a rate's ledger or the log's index, is read once and saved once.

local answers, place = {}, 2
while ARGV[place] do
  local tx = cmsgpack.unpack(ARGV[place])
  local holds, answer = check(tx, place)
  if holds then
    apply(tx, place)
  end
  answers[#answers + 1], place = answer, place + 1 + tx[VALUES]
end

now = request[1] -- the earliest of theirs, so nothing is dropped that one of them would have kept
save_records()
save_sets()
save_ledgers()
return answers
