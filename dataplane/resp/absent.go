package resp

import "strings"

// Redis's commands that wirekv lacks get an error that names what is missing.
// It starts as the error for an unknown command does, since that is what makes
// clients fall back.
func init() {
	for feature, names := range map[string]string{
		"Redis's serialisation format": "dump restore restore-asking migrate",
		"streams": "xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange " +
			"xsetid xtrim",
		"pub/sub":      "publish subscribe unsubscribe psubscribe punsubscribe spublish ssubscribe sunsubscribe pubsub",
		"replication":  "replicaof slaveof sync psync replconf failover",
		"cluster mode": "cluster asking readonly readwrite",
		"geospatial indexes": "geoadd geodist geohash geopos georadius georadius_ro georadiusbymember " +
			"georadiusbymember_ro geosearch geosearchstore",
		"HyperLogLog":             "pfadd pfcount pfmerge pfdebug pfselftest",
		"functions":               "fcall fcall_ro",
		"snapshots and logs":      "save bgsave bgrewriteaof lastsave",
		"access control lists":    "acl",
		"Redis's debugging tools": "debug monitor lolwut",
	} {
		for name := range strings.FieldsSeq(names) {
			register("", row(name, -1, absent, noKeys, nil, feature))
		}
	}
}
