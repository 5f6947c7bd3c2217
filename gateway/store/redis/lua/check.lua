-- Checks one transaction, and applies nothing. Its answer is nil if its reads hold.

local holds, answer = check(cmsgpack.unpack(ARGV[2]), 2)
return { not holds and answer }
