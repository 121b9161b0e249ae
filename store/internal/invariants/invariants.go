// Package invariants holds the store's assertions. They are compiled in only with
// the build tag "invariants", and cost nothing otherwise.
package invariants

// Assert panics if a condition is false. One that takes time to work out belongs
// behind a test of Enabled.
func Assert(condition bool, what string) {
	if Enabled && !condition {
		panic("store: it does not hold that " + what)
	}
}
