package memcache

import "bytes"

// syntax says how much of a text command the parser must understand to find
// its key and its end. The rest is left to the command's function.
type syntax uint8

const (
	keySyntax       syntax = iota // a key, then arguments
	adminSyntax                   // no key
	retrievalSyntax               // [exptime] key...
	storageSyntax                 // key flags exptime length [cas] [noreply], then a data block
	metaSetSyntax                 // key length flag..., then a data block
)

// text parses the request at pos into r, and reports whether it is all there.
func (p *parser) text(r *request) bool {
	if p.retrieval.left > 0 {
		return p.nextKey(r)
	}
	if in := p.in[p.pos:]; len(in) > 4 && p.shortfall.searched == 0 {
		switch string(in[:4]) {
		case "get ":
			if p.quickGet(r, in) {
				return true
			}
		case "set ":
			if p.quickSet(r, in) {
				return true
			}
		}
	}
	return p.anyText(r)
}

// anyText is the definition of the text syntax.
func (p *parser) anyText(r *request) bool {
	line, ok := p.line(maxCommand)
	if ok && line[len(line)-1] != '\n' && isRetrieval(line) {
		line, ok = p.line(MaxLine)
	}
	if !ok {
		return false
	}
	*r = request{}
	r.end = p.pos + len(line)
	if line[len(line)-1] != '\n' {
		return refuseText(r, lineTooLong)
	}
	name, args := word(trimLineEnd(line))
	r.cmd, r.args = textCommands.find(name), args
	if r.cmd == nil {
		if last := bytes.TrimRight(args, " "); bytes.HasPrefix(last[bytes.LastIndexByte(last, ' ')+1:], []byte("HTTP/")) {
			return refuseText(r, foreign)
		}
		return refuseText(r, unknownCommand)
	}
	switch r.cmd.syntax {
	case retrievalSyntax:
		return p.firstKey(r, len(line)-len(trimLineEnd(line)))
	case storageSyntax:
		return p.storage(r)
	case metaSetSyntax:
		return p.metaSet(r)
	case keySyntax:
		if key, rest := word(args); len(key) > 0 && len(key) <= maxKey {
			r.key, r.args = p.session.Key(key), rest
		}
	}
	return true
}

// line returns the line at pos with its end. A line over its limit is cut
// there, and so has no end.
func (p *parser) line(limit int) ([]byte, bool) {
	in := p.in[p.pos:]
	in = in[:min(len(in), limit)]
	from := min(p.shortfall.searched, len(in))
	if n := bytes.IndexByte(in[from:], '\n'); n >= 0 {
		return in[:from+n+1], true
	}
	if len(in) == limit {
		return in, true
	}
	p.shortfall.searched = len(in)
	return nil, p.incomplete(len(in) + 1)
}

func isRetrieval(in []byte) bool {
	const reach = 100 // of the search for the command's name
	name, _ := word(in[:reach])
	cmd := textCommands.find(name)
	return cmd != nil && cmd.syntax == retrievalSyntax
}

func refuseText(r *request, f fault) bool {
	r.cmd, r.fault = &textRefusal, f
	return true
}

// firstKey checks a whole retrieval, so that none fails half-way through its
// reply, and parses its first key.
func (p *parser) firstKey(r *request, lineEnd int) bool {
	keys := skipSpaces(r.args)
	if len(keys) == 0 {
		return refuseText(r, unknownCommand)
	}
	if r.cmd.touch {
		exptime, rest := word(keys)
		var ok bool
		if r.exptime, ok = parseInt64(exptime); !ok {
			return refuseText(r, badExptime)
		}
		keys = skipSpaces(rest)
	}
	if hasLongWord(keys) {
		return refuseText(r, badFormat)
	}
	p.retrieval = retrieval{cmd: r.cmd, exptime: r.exptime, left: len(keys) + lineEnd}
	p.pos = r.end - p.retrieval.left
	return p.nextKey(r)
}

// nextKey parses one key of the current retrieval. The key is empty only if
// the retrieval has none at all.
func (p *parser) nextKey(r *request) bool {
	end := p.pos + p.retrieval.left
	if end > len(p.in) {
		return p.incomplete(p.retrieval.left)
	}
	line := p.in[p.pos:end]
	keys := trimLineEnd(line)
	key, rest := word(keys)
	left := len(skipSpaces(rest))
	if left > 0 {
		left += len(line) - len(keys)
	}
	p.retrieval.left = left
	*r = request{}
	r.cmd, r.exptime, r.end, r.more = p.retrieval.cmd, p.retrieval.exptime, end-left, left
	if len(key) > 0 {
		r.key = p.session.Key(key)
	}
	return true
}

func (p *parser) storage(r *request) bool {
	var space [6][]byte
	args := split(space[:0], r.args)
	if len(args) < r.cmd.minArgs || len(args) > r.cmd.maxArgs {
		return refuseText(r, unknownCommand)
	}
	r.quiet = endsInNoreply(args)
	flags, flagsOK := parseUint32(args[1])
	exptime, exptimeOK := parseInt64(args[2])
	length, lengthOK := parseLength(args[3])
	casOK := true
	if r.cmd.withCAS {
		r.cas, casOK = parseUint64(args[4])
	}
	if len(args[0]) > maxKey || !flagsOK || !exptimeOK || !lengthOK || !casOK {
		return refuseText(r, badFormat)
	}
	r.key, r.flags, r.exptime = p.session.Key(args[0]), flags, exptime
	return p.dataBlock(r, length, p.maxValue)
}

func (p *parser) metaSet(r *request) bool {
	key, rest := word(r.args)
	if len(key) == 0 {
		return refuseText(r, unknownCommand)
	}
	size, _ := word(rest)
	length, ok := parseLength(size)
	if len(key) > maxKey || !ok {
		return refuseText(r, badFormat)
	}
	r.key, r.args = p.session.Key(key), rest
	return p.dataBlock(r, length, p.maxValue)
}

// dataBlock adds the block after r's line to r. A block over the limit is not
// waited for.
func (p *parser) dataBlock(r *request, length, limit int) bool {
	if length > limit {
		r.fault, r.more = tooLarge, length+2
		return true
	}
	start := r.end
	r.end += length + 2
	if r.end > len(p.in) {
		return p.incomplete(r.end - p.pos)
	}
	r.value = p.in[start : start+length]
	if !hasCRLF(p.in, start+length) {
		r.fault = badChunk
	}
	return true
}

func endsInNoreply(args [][]byte) bool {
	return len(args) > 0 && string(args[len(args)-1]) == "noreply"
}
