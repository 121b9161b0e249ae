package segment

// A Survey is the state of a log, as the cleaner needs it. Queues are not
// lists: their order follows from the headers, so they need no recovery, and
// reading a header a segment is cheap beside cleaning one.
type Survey struct {
	Segments int   // in the log
	Live     int64 // bytes in records that are in the index
	Records  int64 // about how many those are

	Count  [Queues]int
	Sealed [Queues]int
	Oldest [Queues]ID // among the sealed

	Emptiest ID  // the sealed segment that most is gained by compacting
	Gain     int // how much
	Due      ID  // the segment whose sweep is most overdue
	NextDue  int64
}

// Survey reads every header.
func (l *Log) Survey(now int64) Survey {
	first, end := l.Bounds()
	v := Survey{Segments: int(end - first), Emptiest: None, Due: None, NextDue: NeverDue}
	for q := range v.Oldest {
		v.Oldest[q] = None
	}
	for id := first; id < end; id++ {
		// The open flag is read last: a segment is marked open before it leaves
		// Free, and has its final state before it is unmarked.
		h, st := &l.headers[id], l.state(id)
		v.Count[st.queue]++
		if st.queue == Free {
			continue
		}
		if due := h.due.Load(); due < v.NextDue {
			if v.NextDue = due; due <= now {
				v.Due = id
			}
		}
		live := max(int64(st.used)-h.dead.Load(), 0)
		records := int64(h.records.Load()) * live / int64(max(st.used, 1))
		live += records * 4 * int64(st.checksums-1)
		v.Live += live
		v.Records += records
		if l.locals[id].open.Load() {
			continue
		}

		v.Sealed[st.queue]++
		if o := v.Oldest[st.queue]; o == None || h.sequence.Load() < l.headers[o].sequence.Load() {
			v.Oldest[st.queue] = id
		}
		// What a full segment wastes at its end would be wasted again.
		gain := l.size - int(live)
		if st.full && live > 0 {
			gain = int(h.dead.Load())
		}
		if gain > v.Gain {
			v.Emptiest, v.Gain = id, gain
		}
	}
	return v
}

// Age returns how many segments have joined a queue since this one did.
func (l *Log) Age(id ID) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return int(l.sequence - l.headers[id].sequence.Load())
}
