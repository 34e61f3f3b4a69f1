package jobs;

import java.io.FileDescriptor;
import java.io.FileOutputStream;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.Reducer;

/** Jobs that misbehave, and classes that cannot be jobs. */
public final class Faults {
  private Faults() {}

  /** Passes pairs on, after acting up at each value that equals fault.on, or at all if unset. */
  public abstract static class Fault<K, V> extends Mapper<K, V, K, V> {
    abstract void act() throws IOException;

    @Override
    protected void map(K key, V value, Context context) throws IOException, InterruptedException {
      String trigger = context.getConfiguration().get("fault.on");
      if (trigger == null || trigger.equals(value.toString())) {
        act();
      }
      context.write(key, value);
    }
  }

  public static class Throws<K, V> extends Fault<K, V> {
    @Override
    void act() throws IOException {
      throw new IOException("bad record", new IllegalStateException("the root cause"));
    }
  }

  public static class Prints<K, V> extends Fault<K, V> {
    @Override
    void act() throws IOException {
      System.out.println("printed to System.out");
      new FileOutputStream(FileDescriptor.out)
          .write("printed to descriptor 1\n".getBytes(StandardCharsets.UTF_8));
      if (System.in.read() != -1) {
        throw new IOException("System.in is not empty");
      }
    }
  }

  public static class Exits<K, V> extends Fault<K, V> {
    @Override
    void act() {
      System.exit(3);
    }
  }

  /** Prints its process id, so that a test can see that it began and that it has gone. */
  public static class Spins<K, V> extends Fault<K, V> {
    @Override
    void act() {
      System.err.println("spinning in " + ProcessHandle.current().pid());
      while (true) {
        Thread.onSpinWait();
      }
    }
  }

  /** Leaves a child process, whose id it prints, and a thread that waits for it. */
  public static class Lingers<K, V> extends Fault<K, V> {
    @Override
    void act() throws IOException {
      Process child = new ProcessBuilder("sleep", "600").start();
      System.err.println("started " + child.pid());
      new Thread(() -> child.onExit().join()).start();
    }
  }

  public static class Hoards<K, V> extends Fault<K, V> {
    private Object[] hoard;

    @Override
    void act() {
      while (true) {
        hoard = new Object[] {hoard, new long[1 << 24]};
      }
    }
  }

  public static class ThrowsInReduce<K, V> extends Reducer<K, V, K, V> {
    @Override
    protected void reduce(K key, Iterable<V> values, Context context) {
      throw new IllegalArgumentException("bad key " + key);
    }
  }

  public static class SpinsInReduce<K, V> extends Reducer<K, V, K, V> {
    @Override
    protected void reduce(K key, Iterable<V> values, Context context) {
      new Spins<K, V>().act();
    }
  }

  /** Declares a Text value, but inherits a map that passes the IntWritable on. */
  public static class WrongClass<K> extends Mapper<K, IntWritable, K, Text> {}

  public static class NotWritable extends Mapper<Text, Text, String, Text> {}

  public static class NotComparable extends Reducer<PageRank.Node, Text, Text, Text> {}

  public static class NeedsArgument extends Mapper<Text, Text, Text, Text> {
    public NeedsArgument(int unused) {}
  }
}
