package rex.hadoop;

import java.io.IOException;
import java.util.NoSuchElementException;
import org.apache.hadoop.io.Writable;
import org.apache.hadoop.mapreduce.ReduceContext;

/** A cursor over a reducer's sorted rows, and the iterator over the current key's values. */
final class ReduceInput implements ReduceContext.ValueIterator<Object> {
  final Writable key;
  final Writable value;

  private final Task task;
  private final InputColumn keys;
  private final InputColumn values;
  private final int[] groups;
  private final KeyOrder order;
  /** In the mapreduce API the key follows the values; in mapred it stays the first. */
  private final boolean keyAdvances;

  // Positions in sorted order.
  private int loaded = -1;
  private int next;
  private int end;
  private int mark = -1;

  private int keysRead;
  private boolean isAtKey;

  ReduceInput(Task task, InputColumn keys, InputColumn values, int[] groups) throws Throwable {
    this.task = task;
    this.keys = keys;
    this.values = values;
    this.groups = groups;
    key = keys.newCell(task);
    value = values.newCell(task);
    order = new KeyOrder(task, keys, groups);
    keyAdvances = !task.job.usesMapred();
  }

  /** Moves to the next key, past any values that the reducer left unread. */
  boolean nextKey() {
    next = end;
    isAtKey = end < keys.rows;
    if (!isAtKey) {
      return false;
    }
    end = order.endOfRun(next);
    mark = -1;
    keysRead++;
    task.setProgress(end, keys.rows);
    load(next, true);
    return true;
  }

  /** Moves one row on, whether or not that starts a key. */
  boolean nextPair() {
    if (loaded + 1 == end) {
      return nextKey();
    }
    load(loaded + 1, true);
    next = loaded + 1;
    return true;
  }

  boolean isAtKey() {
    return isAtKey;
  }

  int group() {
    return groups[order.row(Math.max(loaded, 0))];
  }

  int rowsRead() {
    return end;
  }

  int keysRead() {
    return keysRead;
  }

  @Override
  public boolean hasNext() {
    return next < end;
  }

  @Override
  public Object next() {
    if (next == end) {
      throw new NoSuchElementException("the key has no more values");
    }
    if (next != loaded) {
      load(next, keyAdvances);
    }
    next++;
    return value;
  }

  @Override
  public void mark() {
    mark = loaded;
  }

  @Override
  public void reset() throws IOException {
    if (mark < 0) {
      throw new IOException("the values were reset without a mark");
    }
    next = mark;
    load(next, keyAdvances);
  }

  @Override
  public void clearMark() {
    mark = -1;
  }

  @Override
  public void resetBackupStore() {
    clearMark();
  }

  private void load(int position, boolean withKey) {
    loaded = position;
    if (withKey) {
      keys.load(order.row(position), key);
    }
    values.load(order.row(position), value);
  }
}
