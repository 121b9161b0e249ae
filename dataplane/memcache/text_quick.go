package memcache

import "bytes"

// The two commonest commands, written as clients write them, are recognised in
// one pass. These shortcuts fill in the request that anyText would, or else
// decline; they never decide that a command is wrong.

// quickGet takes "get <key>\r\n".
func (p *parser) quickGet(r *request, in []byte) bool {
	end := bytes.IndexByte(in[:min(len(in), len("get \r\n")+maxKey)], '\n') - 1
	if end <= len("get ") || in[end] != '\r' {
		return false
	}
	key := in[len("get "):end]
	if bytes.IndexByte(key, ' ') >= 0 {
		return false
	}
	*r = request{}
	r.cmd, r.end = getCommand, p.pos+end+2
	r.key = p.session.Key(key)
	return true
}

// quickSet takes "set <key> <flags> <exptime> <length>[ noreply]\r\n<value>\r\n".
func (p *parser) quickSet(r *request, in []byte) bool {
	key := in[len("set "):min(len(in), len("set  ")+maxKey)]
	key = key[:max(bytes.IndexByte(key, ' '), 0)]
	if len(key) == 0 || bytes.IndexByte(key, '\n') >= 0 {
		return false
	}
	flags, i := shortNumber(in, len("set ")+len(key))
	exptime, i := shortNumber(in, i)
	length, i := shortNumber(in, i)
	const noreply = " noreply"
	quiet := len(in)-i > len(noreply) && string(in[i:i+len(noreply)]) == noreply
	if quiet {
		i += len(noreply)
	}
	start := i + 2
	if length > p.maxValue || !hasCRLF(in, i) || !hasCRLF(in, start+length) {
		return false
	}
	*r = request{}
	r.cmd, r.end, r.value = setCommand, p.pos+start+length+2, in[start:start+length]
	r.flags, r.exptime, r.quiet = uint32(flags), int64(exptime), quiet
	r.key = p.session.Key(key)
	return true
}

// shortNumber reads a space and up to nine digits at i, and returns the index
// after them. On failure that is len(in), from which every later step fails.
func shortNumber(in []byte, i int) (n, next int) {
	if i >= len(in) || in[i] != ' ' {
		return 0, len(in)
	}
	for next = i + 1; next < len(in) && in[next]-'0' <= 9; next++ {
		n = n*10 + int(in[next]-'0')
	}
	if uint(next-i-2) > 8 {
		return 0, len(in)
	}
	return n, next
}
