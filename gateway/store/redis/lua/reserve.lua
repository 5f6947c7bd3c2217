-- A server at `maxmemory` refuses a script only at its first write, and only if that could take memory. After this
-- one, which changes nothing, the rest may go beyond it.

call('DEL', namespace .. 'nothing')
