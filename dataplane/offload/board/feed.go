package board

import (
	"hash/maphash"
	"time"

	"github.com/wirekv/wirekv/internal/netfpga"
	"github.com/wirekv/wirekv/store"
	"github.com/wirekv/wirekv/store/collection"
)

const (
	// A read is copied once it has been sampled hotSamples times, with the count
	// halved every second.
	hotSamples = 3
	// After a write to a key with copies, so many of its samples are ignored.
	// That too halves every second.
	writePenalty = 8

	// At most sampleQueue samples are looked at in each samplePause.
	sampleQueue = 128
	samplePause = 2 * time.Millisecond
)

// observer tells a board of the changes to database 0, the only one that
// datagrams reach.
type observer struct{ *Board }

func (o observer) Changing(k store.Key) {
	if k.DB() == 0 {
		o.drop(k.Name())
	}
}

func (o observer) ChangingAll(db int) {
	if db == 0 {
		o.dropAll()
	}
}

// feed copies to the board what is sampled often.
func (b *Board) feed(st *store.Store) {
	session := st.NewSession()
	defer session.Close()
	counts := new([1 << 16]uint8)
	second := time.NewTicker(time.Second)
	defer second.Stop()
	for {
		select {
		case <-b.stop:
			return
		case <-second.C:
			for i := range counts {
				counts[i] /= 2
			}
			for i := range b.penalties {
				if p := b.penalties[i].Load(); p > 0 {
					b.penalties[i].Store(p / 2)
				}
			}
		case s := <-b.samples:
			for waiting := len(b.samples); ; waiting-- {
				b.consider(st, session, s.bytes[:s.length], counts)
				if waiting == 0 {
					break
				}
				s = <-b.samples
			}
			time.Sleep(samplePause)
		}
	}
}

func (b *Board) consider(st *store.Store, session *store.Session, request []byte, counts *[1 << 16]uint8) {
	e, ok := parseRead(request)
	if !ok || len(e.Key) > netfpga.MaxKey {
		return
	}
	if penalty := b.penalty(e.Key); penalty.Load() > 0 {
		penalty.Add(-1)
		return
	}
	count := &counts[uint16(maphash.Bytes(seed, request))]
	if *count++; *count >= hotSamples {
		*count = 0
		b.copy(st, session, e)
	}
}

// copy completes an entry from the store and queues it, all under the key's
// lock. A write therefore comes before the read, or finds the copy to drop.
func (b *Board) copy(st *store.Store, session *store.Session, e netfpga.Entry) {
	defer session.Release()
	start, key := time.Now(), session.Key(e.Key)
	// An item that is on flash is not hot enough to wait for.
	session.Transact(func(tx *store.Tx) bool {
		obj, found := tx.Peek(key), false
		switch {
		case obj == nil:
		case e.Kind == netfpga.String && obj.Type() == store.StringType:
			if found = obj.Size() <= 2*netfpga.MaxValue; found {
				e.Value, e.Flags = obj.Value(), obj.Flags()
			}
		case e.Kind == netfpga.Field && obj.Type() == store.HashType:
			e.Value, found = collection.HashOf(tx, obj).Get(e.Field)
		case e.Kind == netfpga.Member && obj.Type() == store.SetType:
			found = collection.SetOf(tx, obj).Has(e.Value)
		}
		if !found {
			return false
		}
		var deadline time.Time
		for _, d := range []store.Deadline{obj.Deadline(), st.PendingFlush()} {
			if d == store.Never {
				continue
			}
			if at := start.Add(session.Remaining(d)); deadline.IsZero() || at.Before(deadline) {
				deadline = at
			}
		}
		b.put(e, deadline)
		return false
	})
}
