-- Checks one transaction, and applies nothing. Its answer is nil if its reads hold.

local holds, answer = check(1)
return { not holds and answer }
