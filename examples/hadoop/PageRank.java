package jobs;

import java.io.DataInput;
import java.io.DataOutput;
import java.io.IOException;
import java.util.Arrays;
import java.util.StringTokenizer;
import org.apache.hadoop.io.DoubleWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.Writable;
import org.apache.hadoop.io.WritableUtils;
import org.apache.hadoop.mapreduce.Mapper;
import org.apache.hadoop.mapreduce.Reducer;

/**
 * PageRank in the classic form, in which each page's links travel with its rank. Link and Build
 * make the pages, Spread, Combine and Sum are one iteration, and Ranks reads the result off.
 */
public final class PageRank {
  private static final double DAMPING = 0.85;
  private static final double RESTART = 0.15;

  private PageRank() {}

  /** A page with its rank and links, or only a share of rank on its way to a page. */
  public static final class Node implements Writable {
    private static final int SHARE = -1;

    double rank;
    int degree;
    long[] links = new long[4];

    boolean isShare() {
      return degree == SHARE;
    }

    Node share(double amount) {
      rank = amount;
      degree = SHARE;
      return this;
    }

    Node page(double newRank) {
      rank = newRank;
      degree = 0;
      return this;
    }

    void link(long target) {
      if (degree == links.length) {
        links = Arrays.copyOf(links, 2 * degree);
      }
      links[degree++] = target;
    }

    void linkAll(Node other) {
      for (int i = 0; i < other.degree; i++) {
        link(other.links[i]);
      }
    }

    @Override
    public void write(DataOutput out) throws IOException {
      out.writeDouble(rank);
      WritableUtils.writeVInt(out, degree);
      for (int i = 0; i < degree; i++) {
        out.writeLong(links[i]);
      }
    }

    @Override
    public void readFields(DataInput in) throws IOException {
      rank = in.readDouble();
      degree = WritableUtils.readVInt(in);
      if (degree > links.length) {
        links = new long[degree];
      }
      for (int i = 0; i < degree; i++) {
        links[i] = in.readLong();
      }
    }
  }

  /** Reads a line of source and target. It names both, so that pages without links exist too. */
  public static class Link extends Mapper<Object, Text, LongWritable, Node> {
    private final LongWritable page = new LongWritable();
    private final Node node = new Node();

    @Override
    protected void map(Object offset, Text line, Context context)
        throws IOException, InterruptedException {
      StringTokenizer fields = new StringTokenizer(line.toString());
      long source = Long.parseLong(fields.nextToken());
      page.set(Long.parseLong(fields.nextToken()));
      context.write(page, node.page(RESTART));
      node.link(page.get());
      page.set(source);
      context.write(page, node);
    }
  }

  /** Gathers a page's links, in order so that equal pages have equal bytes. Can also combine. */
  public static class Build extends Reducer<LongWritable, Node, LongWritable, Node> {
    private final Node node = new Node();

    @Override
    protected void reduce(LongWritable page, Iterable<Node> parts, Context context)
        throws IOException, InterruptedException {
      node.page(RESTART);
      parts.forEach(node::linkAll);
      Arrays.sort(node.links, 0, node.degree);
      context.write(page, node);
    }
  }

  public static class Spread extends Mapper<LongWritable, Node, LongWritable, Node> {
    private final LongWritable target = new LongWritable();
    private final Node share = new Node();

    @Override
    protected void map(LongWritable page, Node node, Context context)
        throws IOException, InterruptedException {
      context.write(page, node);
      share.share(node.rank / node.degree);
      for (int i = 0; i < node.degree; i++) {
        target.set(node.links[i]);
        context.write(target, share);
      }
    }
  }

  public static class Combine extends Reducer<LongWritable, Node, LongWritable, Node> {
    private final Node total = new Node();

    @Override
    protected void reduce(LongWritable page, Iterable<Node> nodes, Context context)
        throws IOException, InterruptedException {
      double sum = 0;
      for (Node node : nodes) {
        if (node.isShare()) {
          sum += node.rank;
        } else {
          context.write(page, node);
        }
      }
      if (sum > 0) {
        context.write(page, total.share(sum));
      }
    }
  }

  /** A rank that would move by at most pagerank.tolerance stays, which lets a fixpoint end. */
  public static class Sum extends Reducer<LongWritable, Node, LongWritable, Node> {
    private final Node result = new Node();
    private double tolerance;

    @Override
    protected void setup(Context context) {
      tolerance = context.getConfiguration().getDouble("pagerank.tolerance", 0);
    }

    @Override
    protected void reduce(LongWritable page, Iterable<Node> nodes, Context context)
        throws IOException, InterruptedException {
      double sum = 0;
      result.page(RESTART);
      for (Node node : nodes) {
        if (node.isShare()) {
          sum += node.rank;
        } else {
          result.page(node.rank).linkAll(node);
        }
      }
      double rank = RESTART + DAMPING * sum;
      if (Math.abs(rank - result.rank) > tolerance) {
        result.rank = rank;
      }
      context.write(page, result);
    }
  }

  public static class Ranks extends Mapper<LongWritable, Node, LongWritable, DoubleWritable> {
    private final DoubleWritable rank = new DoubleWritable();

    @Override
    protected void map(LongWritable page, Node node, Context context)
        throws IOException, InterruptedException {
      rank.set(node.rank);
      context.write(page, rank);
    }
  }
}
