package rex.hadoop;

import java.util.Locale;
import org.apache.hadoop.io.BooleanWritable;
import org.apache.hadoop.io.BytesWritable;
import org.apache.hadoop.io.DoubleWritable;
import org.apache.hadoop.io.FloatWritable;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.NullWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.Writable;

/** The type of a key or value: its Writable class, and how a column holds it. */
final class CellType {
  /** The width of cells that need offsets. */
  static final int VARIABLE = -1;

  enum Kind {
    TEXT(Text.class, VARIABLE),
    INT(IntWritable.class, 4),
    LONG(LongWritable.class, 8),
    FLOAT(FloatWritable.class, 4),
    DOUBLE(DoubleWritable.class, 8),
    BOOLEAN(BooleanWritable.class, 1),
    BYTES(BytesWritable.class, VARIABLE),
    NULL(NullWritable.class, 0),
    WRITABLE(Writable.class, VARIABLE);

    final Class<?> writable;
    final int width;

    Kind(Class<?> writable, int width) {
      this.writable = writable;
      this.width = width;
    }
  }

  private static final String CUSTOM = "writable:";

  final Kind kind;
  final Class<?> writable;

  private CellType(Kind kind, Class<?> writable) {
    this.kind = kind;
    this.writable = writable;
  }

  static CellType of(Class<?> writable) {
    for (Kind kind : Kind.values()) {
      if (kind.writable == writable) {
        return new CellType(kind, writable);
      }
    }
    return new CellType(Kind.WRITABLE, writable);
  }

  static CellType parse(String name) {
    return of(
        name.startsWith(CUSTOM)
            ? Classes.load(name.substring(CUSTOM.length()))
            : Kind.valueOf(name.toUpperCase(Locale.ROOT)).writable);
  }

  /** A subclass of a custom Writable may write bytes that the declared class cannot read. */
  boolean accepts(Object cell) {
    return cell.getClass() == writable || kind != Kind.WRITABLE && writable.isInstance(cell);
  }

  @Override
  public String toString() {
    return kind == Kind.WRITABLE
        ? CUSTOM + writable.getName()
        : kind.name().toLowerCase(Locale.ROOT);
  }
}
