package jobs;

import java.io.IOException;
import org.apache.hadoop.io.BooleanWritable;
import org.apache.hadoop.io.BytesWritable;
import org.apache.hadoop.io.DoubleWritable;
import org.apache.hadoop.io.FloatWritable;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.NullWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.MarkableIterator;
import org.apache.hadoop.mapreduce.Reducer;

/** Small, well-behaved jobs in the mapreduce API. */
public final class Samples {
  private Samples() {}

  public enum Seen {
    ROWS
  }

  /** Writes only ("rows", their number), in cleanup. */
  public static class CountInCleanup extends Mapper<Object, Object, Text, LongWritable> {
    private long rows;

    @Override
    protected void map(Object key, Object value, Context context) {
      rows++;
    }

    @Override
    protected void cleanup(Context context) throws IOException, InterruptedException {
      context.write(new Text("rows"), new LongWritable(rows));
    }
  }

  /** Writes only the key that has most values, and their number, in cleanup. */
  public static class Commonest extends Reducer<Text, Object, Text, LongWritable> {
    private final Text best = new Text();
    private long most;

    @Override
    protected void reduce(Text key, Iterable<Object> values, Context context) {
      long count = 0;
      for (Object unused : values) {
        count++;
      }
      if (count > most) {
        most = count;
        best.set(key);
      }
    }

    @Override
    protected void cleanup(Context context) throws IOException, InterruptedException {
      context.write(best, new LongWritable(most));
    }
  }

  /** Writes each key with the id of the JVM's process. */
  public static class Where<K> extends Mapper<K, Object, K, LongWritable> {
    @Override
    protected void map(K key, Object value, Context context)
        throws IOException, InterruptedException {
      context.write(key, new LongWritable(ProcessHandle.current().pid()));
    }
  }

  /** Writes each key with its value's class and text, as Java sees them. */
  public static class Describe<K> extends Mapper<K, Object, K, Text> {
    @Override
    protected void map(K key, Object value, Context context)
        throws IOException, InterruptedException {
      context.write(key, new Text(value.getClass().getSimpleName() + " " + value));
    }
  }

  /** Puts the setting prefix.text before each value, and spoils the setting for later readers. */
  public static class Prefix<K> extends Mapper<K, Text, K, Text> {
    private String prefix;

    @Override
    protected void setup(Context context) {
      prefix = context.getConfiguration().get("prefix.text", "");
      context.getConfiguration().set("prefix.text", "leaked from another task");
    }

    @Override
    protected void map(K key, Text value, Context context)
        throws IOException, InterruptedException {
      context.write(key, new Text(prefix + value));
    }
  }

  /** Passes pairs on, and counts them in all and by value. */
  public static class Counting<K, V> extends Mapper<K, V, K, V> {
    @Override
    protected void map(K key, V value, Context context) throws IOException, InterruptedException {
      context.getCounter(Seen.ROWS).increment(1);
      context.getCounter("values", value.toString()).increment(1);
      context.setStatus("at " + key);
      context.progress();
      context.write(key, value);
    }
  }

  /** Passes pairs on. Its subclasses fix the type of the value. */
  public static class Identity<K, V> extends Mapper<K, V, K, V> {}

  public static class Texts<K> extends Identity<K, Text> {}

  public static class Ints<K> extends Identity<K, IntWritable> {}

  public static class Longs<K> extends Identity<K, LongWritable> {}

  public static class Floats<K> extends Identity<K, FloatWritable> {}

  public static class Doubles<K> extends Identity<K, DoubleWritable> {}

  public static class Booleans<K> extends Identity<K, BooleanWritable> {}

  public static class Bytes<K> extends Identity<K, BytesWritable> {}

  public static class Nulls<K> extends Identity<K, NullWritable> {}

  public static class KeysOnly<K> extends Mapper<K, Object, K, NullWritable> {
    @Override
    protected void map(K key, Object value, Context context)
        throws IOException, InterruptedException {
      context.write(key, NullWritable.get());
    }
  }

  /** Writes Java's null in place of an empty value. */
  public static class NullIfEmpty<K> extends Mapper<K, Text, K, Text> {
    @Override
    protected void map(K key, Text value, Context context)
        throws IOException, InterruptedException {
      context.write(key, value.getLength() == 0 ? null : value);
    }
  }

  /** Passes pairs on, but only the configuration can say their types. */
  @SuppressWarnings("rawtypes")
  public static class Raw extends Mapper {}

  /** Overrides run to take only a task's first pair. */
  public static class First<K, V> extends Mapper<K, V, K, V> {
    @Override
    public void run(Context context) throws IOException, InterruptedException {
      if (context.nextKeyValue()) {
        context.write(context.getCurrentKey(), context.getCurrentValue());
      }
    }
  }

  /** Each value's share of its key's total, which takes two passes over the values. */
  public static class Shares<K> extends Reducer<K, LongWritable, K, DoubleWritable> {
    @Override
    protected void reduce(K key, Iterable<LongWritable> values, Context context)
        throws IOException, InterruptedException {
      MarkableIterator<LongWritable> each = new MarkableIterator<>(values.iterator());
      each.mark();
      double total = 0;
      while (each.hasNext()) {
        total += each.next().get();
      }
      each.reset();
      while (each.hasNext()) {
        context.write(key, new DoubleWritable(each.next().get() / total));
      }
    }
  }
}
