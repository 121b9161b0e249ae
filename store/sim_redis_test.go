package store_test

// The generator of Redis commands.

import (
	"crypto/sha1"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/wirekv/wirekv/store"
)

// A template is a command's words. "a|b" is a choice, within which a comma parts
// words and nothing may be chosen. A word with $ is made by draft.expand. A sign in
// front is one of comparisonSigns.
var redisTemplates = splitTemplates(`
	SET $s $v; SET $s $v; SET $k $v |NX|XX |GET |KEEPTTL|PX,$ms|EXAT,$at; SETNX $s $v; SETEX $s $sec $v; PSETEX $s $ms $v
	GET $s; GETSET $s $v; GETDEL $s; GETEX $s |PERSIST|EX,$sec; MGET $s $k $s; MSET $s $v $k $v $s $v; MSETNX $s $v $s $v
	APPEND $s $v; SETRANGE $s $offset $v; GETRANGE $s $offset $offset|-1; SUBSTR $s $i $i; STRLEN $s
	SET $n $i; INCR $n; DECR $n; INCRBY $n $i; DECRBY $n $i; INCRBYFLOAT $n 0.5; SET $short $m; LCS $short $short
	SETBIT $s $bit 0|1; GETBIT $s $bit; BITCOUNT $s |$i,$offset; BITPOS $s 0|1 |$offset; BITOP AND|OR|XOR $s $s $s
	BITFIELD $s SET|INCRBY i13 $bit $i GET u8 $bit; BITFIELD_RO $s GET i64 $bit

	DEL $k |$k; UNLINK $k |$k; EXISTS $k $k; TOUCH $k; TYPE $k; RENAME $k $k; RENAMENX $k $k; MOVE $k $db
	COPY $k $k |DB,$db |REPLACE; EXPIRE $k $sec |NX|GT; PEXPIRE $k $ms; EXPIREAT $k $at; PEXPIREAT $k $atms; PERSIST $k
	TTL $k; PTTL $k; EXPIRETIME $k; PEXPIRETIME $k; ?OBJECT ENCODING $k; ?MEMORY USAGE $k; ?RANDOMKEY; ?DBSIZE
	SORT $l|$e|$z ALPHA |LIMIT,0,5 |STORE,$l; SORT_RO $l ALPHA DESC

	LPUSH $l $elements; RPUSH $l $elements; RPUSH $l $v; LPUSHX $l $v; RPUSHX $l $elements; LPOP $l |$count; RPOP $l |$count
	LLEN $l; LINDEX $l $i; LRANGE $l $i $i; LPOS $l $m; LSET $l $i $v; LINSERT $l BEFORE|AFTER $m $v; LREM $l $i $m
	LTRIM $l $count -1|$i; LMOVE $l $l LEFT|RIGHT LEFT|RIGHT; RPOPLPUSH $l $l; LMPOP 2 $l $l LEFT COUNT $count
	BLPOP $l $l 0.001; BRPOP $l 0.001; BLMOVE $l $l LEFT RIGHT 0.001; BRPOPLPUSH $l $l 0.001; BLMPOP 0.001 1 $l RIGHT

	HSET $h $fields; HSET $h $m $v; HMSET $h $fields; HSETNX $h $m $v; HDEL $h $members; HINCRBY $h n $i; HINCRBYFLOAT $h x 0.5
	HGET $h $m; HMGET $h $m $m; HEXISTS $h $m; HLEN $h; HSTRLEN $h $m; %HGETALL $h; ~HKEYS $h; ~HVALS $h
	~HRANDFIELD $h 9999999; ?HSCAN $h 0

	SADD $e $members; SADD $e $members; SADD $e $i $i; SADD $e $v; SREM $e $members; SMOVE $e $e $m; !SPOP $e $count
	SCARD $e; SISMEMBER $e $m; SMISMEMBER $e $m $m; ~SMEMBERS $e; ~SRANDMEMBER $e 9999999; ?SSCAN $e 0; SINTERCARD 2 $e $e
	~SUNION $e $e; ~SINTER $e $e; ~SDIFF $e $e; SUNIONSTORE $e $e $e; SINTERSTORE $e $e $e; SDIFFSTORE $e $e $e

	ZADD $z $scores; ZADD $z |NX|XX|GT $scores; ZINCRBY $z $i $m; ZREM $z $members; ZCARD $z; ZCOUNT $z $i $i
	ZSCORE $z $m; ZMSCORE $z $m $m; ZRANK $z $m; ZREVRANK $z $m; ZRANGE $z $i $i |WITHSCORES; ZREVRANGE $z $i $i
	ZRANGEBYSCORE $z $i $i; ZREVRANGEBYSCORE $z $i $i; ZRANGESTORE $z $z $i $i; ZREMRANGEBYRANK $z $i $i
	ZREMRANGEBYSCORE $z $i $i; ZLEXCOUNT $z - +; ZRANGEBYLEX $z - +; ZREVRANGEBYLEX $z + -; ZREMRANGEBYLEX $z - +
	ZPOPMIN $z |$count; ZPOPMAX $z |$count; ZMPOP 2 $z $z MIN COUNT $count; BZPOPMIN $z 0.001; BZPOPMAX $z $z 0.001
	BZMPOP 0.001 1 $z MAX; ZUNION 2 $z $z; ZINTER 2 $z $z; ZDIFF 2 $z $z; ZINTERCARD 2 $z $z; ZUNIONSTORE $z 2 $z $z|$e
	ZINTERSTORE $z 2 $z $z; ZDIFFSTORE $z 2 $z $z; ~ZRANDMEMBER $z 9999999; ?ZSCAN $z 0`)

var comparisonSigns = map[byte]comparison{'~': anyOrder, '%': pairsInAnyOrder, '?': kindOnly, '!': popped}

// These commands have no template: steps send the first, and the second touch no item.
const (
	sentBySteps = "select multi exec discard watch unwatch eval eval_ro evalsha evalsha_ro script keys scan flushdb flushall swapdb config"
	dataless    = "auth client command echo function hello info latency module ping quit reset role shutdown slowlog time wait"
)

func TestSimulatorKnowsEveryCommand(t *testing.T) {
	known := strings.Fields(sentBySteps + " " + dataless)
	for _, template := range redisTemplates {
		known = append(known, strings.ToLower(strings.TrimLeft(template[0], "~%?!")))
	}
	st, err := store.Open(store.Options{Memory: mb})
	if err != nil {
		t.Fatal(err)
	}
	defer st.Close()
	v := newSim(1, t.TempDir()).serve(st)
	defer v.disconnect()
	var p pipeline
	p.add("COMMAND")
	commands := v.ask(p)[0].Items
	if len(commands) == 0 {
		t.Fatal("COMMAND lists nothing")
	}
	for _, c := range commands {
		if name := string(c.Items[0].Text); !slices.Contains(known, name) {
			t.Errorf("%s needs a row in redisTemplates, or a place among the commands that touch no item", name)
		}
	}
}

func splitTemplates(text string) (templates [][]string) {
	for _, t := range strings.FieldsFunc(text, func(r rune) bool { return r == ';' || r == '\n' }) {
		templates = append(templates, strings.Fields(t))
	}
	return templates
}

// A draft is a command in the making.
type draft struct {
	*sim
	command
	db int
	p  pipeline
}

func (s *sim) newDraft() *draft {
	d := &draft{sim: s, db: pick(s, 0, 0, 0, 1)}
	d.p.add("SELECT", d.db)
	d.text = fmt.Sprintf("db%d", d.db)
	return d
}

// add appends a command to the request.
func (d *draft) add(args ...any) {
	d.p.add(args...)
	d.request = d.p
	d.text += describe(args) + ";"
}

func describe(args []any) (text string) {
	for _, arg := range args[:min(len(args), 14)] {
		if b, ok := arg.([]byte); ok {
			arg = fmt.Sprintf("<%d bytes>", len(b))
		}
		text += fmt.Sprintf(" %.40v", fmt.Sprint(arg))
	}
	if len(args) > 14 {
		text += fmt.Sprintf(" <%d more>", len(args)-14)
	}
	return text
}

func (d *draft) use(db int, name string) string {
	d.names[name] = true
	d.keys = append(d.keys, key{db, name})
	return name
}

func (d *draft) words(template []string) (args []any) {
	for _, word := range template {
		for word := range strings.SplitSeq(pick(d.sim, strings.Split(word, "|")...), ",") {
			if variable, ok := strings.CutPrefix(word, "$"); ok {
				args = append(args, d.expand(variable)...)
			} else if word != "" {
				args = append(args, word)
			}
		}
	}
	return args
}

func (d *draft) expand(variable string) []any {
	_, wall := d.clock.Now()
	var arg any
	switch variable {
	case "s", "n", "l", "h", "e", "z", "k": // string, number, list, hash, set, sorted set, any
		if variable == "k" || d.oneIn(30) {
			variable = pick(d.sim, "s", "n", "l", "h", "e", "z")
		}
		arg = d.use(d.db, variable+strconv.Itoa(d.upTo(3)))
	case "short": // LCS takes quadratic time
		arg = d.use(d.db, variable+strconv.Itoa(d.IntN(2)))
	case "db":
		arg = 1 - d.db
		d.use(1-d.db, d.keys[len(d.keys)-1].name)
	case "v":
		arg = d.value(d.size())
	case "m":
		arg = "m" + strconv.Itoa(d.upTo(300))
	case "i":
		arg = (d.upTo(1000) - 1) * pick(d.sim, 1, -1)
	case "count":
		arg = d.upTo(300)
	case "flags":
		arg = d.IntN(1 << 20)
	case "offset", "bit":
		n := d.size()
		d.padding += n
		if variable == "bit" {
			n = 8*n + d.IntN(8)
		}
		arg = n
	case "sec":
		arg = d.upTo(300)
	case "ms":
		arg = d.upTo(300) * 700
	case "at":
		arg = int(wall/1000) + d.upTo(300) - 2
	case "atms":
		arg = int(wall) + d.upTo(300)*700
	default:
		return d.batch(variable)
	}
	return []any{arg}
}

// batch returns the parts of a collection, of any total size.
func (d *draft) batch(of string) (args []any) {
	total := pick(d.sim, d.size(), d.upTo(d.Largest))
	each := max(pick(d.sim, 8, 100, 1000), total/2000)
	first := d.upTo(300)
	for i := range 1 + total/(each+16) {
		member := "m" + strconv.Itoa(first+i)
		switch of {
		case "elements":
			args = append(args, pick[any](d.sim, member, d.value(2*each)))
		case "fields":
			args = append(args, member, d.value(each))
		case "members":
			args = append(args, member+strings.Repeat("-", each-8))
		case "scores":
			args = append(args, d.IntN(2000)-1000, member+strings.Repeat("-", each-8))
		default:
			panic("no variable $" + of)
		}
	}
	return args
}

func (s *sim) redisCommand() *command { return s.fromTemplate(pick(s, redisTemplates...)) }

func (s *sim) fromTemplate(template []string) *command {
	d := s.newDraft()
	args := d.words(template)
	if how, ok := comparisonSigns[template[0][0]]; ok {
		d.compare, args[0] = how, template[0][1:]
	}
	d.blind = args[0] == "MSET" || args[0] == "SET" && len(args) == 3
	d.add(args...)
	return &d.command
}

// determined returns the words of a command whose reply leaves nothing to chance.
func (d *draft) determined() []any {
	for {
		template := pick(d.sim, redisTemplates...)
		if comparisonSigns[template[0][0]] == exactly {
			return d.words(template)
		}
	}
}

// largeWrite is a string or a collection's worth at once.
func (s *sim) largeWrite() *command {
	d := s.newDraft()
	if s.oneIn(2) {
		d.blind = true
		d.add("SET", d.expand("s")[0], s.value(s.Largest/2+s.IntN(s.Largest/2)))
		return &d.command
	}
	return s.fromTemplate(pick(s, splitTemplates("RPUSH $l $elements; HSET $h $fields; SADD $e $members; ZADD $z $scores")...))
}

// largeMSet overwrites some of the filler, and adds to it.
func (s *sim) largeMSet() *command {
	d := s.newDraft()
	total := s.Largest/4 + s.IntN(s.Largest*3/4)
	each := max(pick(s, 10, 100, 1000, 10000), total/1500)
	args, old := []any{"MSET"}, s.IntN(s.fillers)
	for i := range min(1+total/(each+40), 1500) {
		name := "mset" + strconv.Itoa(i)
		if i < 20 {
			name = s.fillerName(old + i)
		}
		args = append(args, d.use(d.db, name), s.value(each))
	}
	d.blind = true
	d.add(args...)
	return &d.command
}

func (s *sim) transaction() *command {
	d := s.newDraft()
	if s.oneIn(5) {
		d.add("WATCH", "never written")
		if s.oneIn(2) {
			d.add("UNWATCH")
		}
	}
	d.add("MULTI")
	for range 1 + s.IntN(4) {
		d.add(d.determined()...)
	}
	d.add(pick(s, "EXEC", "EXEC", "EXEC", "EXEC", "EXEC", "DISCARD"))
	return &d.command
}

// callEach spins for a while, so that it may count as long work, and then runs the
// commands in ARGV, each of which follows its length.
const callEach = `
	for i = 1, tonumber(ARGV[1]) do end
	local replies, at = {}, 3
	while at <= #ARGV do
		local n = tonumber(ARGV[at])
		replies[#replies + 1] = redis[ARGV[2]](unpack(ARGV, at + 1, at + n))
		at = at + n + 1
	end
	return replies`

func (s *sim) script() *command {
	d := s.newDraft()
	args := []any{"EVAL", callEach, 0, s.upTo(100000), pick(s, "call", "pcall")}
	if s.oneIn(3) {
		d.p.add("SCRIPT", "LOAD", callEach)
		args[0], args[1] = "EVALSHA", fmt.Sprintf("%x", sha1.Sum([]byte(callEach)))
	}
	if s.oneIn(8) {
		args[0] = args[0].(string) + "_RO"
	}
	var calls string
	for range 1 + s.IntN(3) {
		words := d.determined()
		for len(words) > 200 { // Lua's stack is short
			words = d.determined()
		}
		args = append(append(args, len(words)), words...)
		calls += describe(words) + ";"
	}
	d.p.add(args...)
	d.request, d.text = d.p, fmt.Sprintf("%s %s %s:%s", d.text, args[0], args[4], calls)
	return &d.command
}
