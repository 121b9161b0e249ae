// Package crash names the moments at which the mapped state is between two
// consistent forms, so that tests can kill the process exactly there.
package crash

// Point is one such moment.
type Point string

// The points, in the order in which a busy store meets them.
const (
	RecordWritten   Point = "record-written"
	RecordCommitted Point = "record-committed"
	SlotPublished   Point = "slot-published"
	ChunkWritten    Point = "chunk-written"
	SegmentOpened   Point = "segment-opened"
	SlotDisplaced   Point = "slot-displaced"
	JournalFilled   Point = "journal-filled"
	JournalHalfway  Point = "journal-halfway"
	IndexExtended   Point = "index-extended"
	RecordCopied    Point = "record-copied"
	BundleStored    Point = "bundle-stored"
	BundleHalfway   Point = "bundle-halfway"
	SegmentEmptied  Point = "segment-emptied"
	IntentWritten   Point = "intent-written"
	IntentHalfway   Point = "intent-halfway"
	HeaderHalfway   Point = "header-halfway"
	PieceRestored   Point = "piece-restored"
	LabelWritten    Point = "label-written"
)

// Hook is called at every point. Only tests set it, before they open a store.
var Hook func(Point)

// At marks a point.
func At(p Point) {
	if Hook != nil {
		Hook(p)
	}
}
