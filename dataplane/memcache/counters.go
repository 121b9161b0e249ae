package memcache

// Counters are saved by number, so a new one goes at the end.
type counter int

const (
	getHits counter = iota
	getMisses
	cmdSet
	totalItems
	getExpired
	getFlushed
	touchHits
	touchMisses
	deleteHits
	deleteMisses
	incrHits
	incrMisses
	decrHits
	decrMisses
	casHits
	casMisses
	casBadval
	cmdFlush
	cmdMeta
	storeTooLarge
	storeNoMemory
	authCmds
	authErrors
	numCounters
)

// counts belongs to one worker, which counts with plain additions.
type counts [numCounters]uint64
