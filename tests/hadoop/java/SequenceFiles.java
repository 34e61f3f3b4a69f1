package jobs;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Paths;
import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.BooleanWritable;
import org.apache.hadoop.io.BytesWritable;
import org.apache.hadoop.io.DoubleWritable;
import org.apache.hadoop.io.FloatWritable;
import org.apache.hadoop.io.IntWritable;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.NullWritable;
import org.apache.hadoop.io.SequenceFile;
import org.apache.hadoop.io.SequenceFile.CompressionType;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.Writable;
import org.apache.hadoop.io.compress.CompressionCodec;
import org.apache.hadoop.io.compress.CompressionCodecFactory;
import org.apache.hadoop.util.ReflectionUtils;
import org.apache.hadoop.util.StringUtils;

/**
 * Converts files between tab-separated lines and SequenceFiles, with Hadoop's own classes.
 *
 * <p>KEY_VALUE_UNIT_CODEC.tsv becomes a .seq. The types are text, int, long, float, double,
 * boolean, bytes (in hexadecimal) and null (an empty field). A .seq becomes a .tsv, whose first
 * line is the name that it would have.
 */
public final class SequenceFiles {
  private SequenceFiles() {}

  public static void main(String[] files) throws IOException {
    Configuration conf = new Configuration();
    conf.setClass("fs.file.impl", LocalFiles.class, FileSystem.class);
    // Small blocks, so that a small input has several.
    conf.setInt("io.seqfile.compress.blocksize", 4096);
    for (String file : files) {
      String stem = file.substring(0, file.lastIndexOf('.'));
      if (file.endsWith(".seq")) {
        read(conf, stem);
      } else {
        write(conf, stem);
      }
    }
  }

  private static void write(Configuration conf, String stem) throws IOException {
    String[] form = new Path(stem).getName().split("_");
    CompressionType unit = CompressionType.valueOf(form[2].toUpperCase(Locale.ROOT));
    CompressionCodec codec = new CompressionCodecFactory(conf).getCodecByName(form[3]);
    try (SequenceFile.Writer writer =
        SequenceFile.createWriter(
            conf,
            SequenceFile.Writer.file(new Path(stem + ".seq")),
            SequenceFile.Writer.keyClass(parse(form[0], "00").getClass()),
            SequenceFile.Writer.valueClass(parse(form[1], "00").getClass()),
            SequenceFile.Writer.compression(unit, codec))) {
      for (String line : Files.readAllLines(Paths.get(stem + ".tsv"))) {
        String[] fields = line.split("\t", 2);
        writer.append(parse(form[0], fields[0]), parse(form[1], fields[1]));
      }
    }
  }

  private static void read(Configuration conf, String stem) throws IOException {
    try (SequenceFile.Reader reader =
        new SequenceFile.Reader(conf, SequenceFile.Reader.file(new Path(stem + ".seq")))) {
      Writable key = (Writable) ReflectionUtils.newInstance(reader.getKeyClass(), conf);
      Writable value = (Writable) ReflectionUtils.newInstance(reader.getValueClass(), conf);
      String unit = reader.getCompressionType().name().toLowerCase(Locale.ROOT);
      String codec = reader.isCompressed() ? name(reader.getCompressionCodec()) : "none";
      List<String> lines = new ArrayList<>();
      lines.add(String.join("_", name(key), name(value), unit, codec));
      while (reader.next(key, value)) {
        lines.add(format(key) + "\t" + format(value));
      }
      Files.write(Paths.get(stem + ".tsv"), lines);
    }
  }

  private static String name(Object instance) {
    String name = instance.getClass().getSimpleName().replaceAll("Writable|Codec", "");
    return name.toLowerCase(Locale.ROOT).replace("default", "deflate");
  }

  private static Writable parse(String type, String field) {
    switch (type) {
      case "text":
        return new Text(field);
      case "int":
        return new IntWritable(Integer.parseInt(field));
      case "long":
        return new LongWritable(Long.parseLong(field));
      case "float":
        return new FloatWritable(Float.parseFloat(field));
      case "double":
        return new DoubleWritable(Double.parseDouble(field));
      case "boolean":
        return new BooleanWritable(Boolean.parseBoolean(field));
      case "bytes":
        return new BytesWritable(StringUtils.hexStringToByte(field));
      case "null":
        return NullWritable.get();
      default:
        throw new IllegalArgumentException("unknown type " + type);
    }
  }

  private static String format(Writable cell) {
    if (cell instanceof BytesWritable) {
      return StringUtils.byteToHexString(((BytesWritable) cell).copyBytes());
    }
    return cell instanceof NullWritable ? "" : cell.toString();
  }
}
