package jobs;

import java.io.DataOutputStream;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.nio.file.Files;
import java.nio.file.Paths;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.compress.CompressionCodec;
import org.apache.hadoop.io.compress.CompressionCodecFactory;
import org.apache.hadoop.mapred.FileSplit;
import org.apache.hadoop.mapred.JobConf;
import org.apache.hadoop.mapred.KeyValueLineRecordReader;
import org.apache.hadoop.mapred.LineRecordReader;
import org.apache.hadoop.mapred.RecordReader;
import org.apache.hadoop.mapred.RecordWriter;
import org.apache.hadoop.mapred.Reporter;
import org.apache.hadoop.mapred.TextOutputFormat;

/**
 * Reads FILE with both of Hadoop's text readers, and writes their pairs with its text writer, to
 * FILE.lines and FILE.keyvalue. It also leaves a copy in each of the CODECS that follow.
 */
public final class TextFiles extends TextOutputFormat<Object, Object> {
  private TextFiles() {}

  public static void main(String[] arguments) throws IOException {
    JobConf conf = new JobConf();
    String file = arguments[0];
    byte[] bytes = Files.readAllBytes(Paths.get(file));
    FileSplit whole = new FileSplit(new Path(file), 0, bytes.length, new String[0]);
    copy(new LineRecordReader(conf, whole), file + ".lines");
    copy(new KeyValueLineRecordReader(conf, whole), file + ".keyvalue");
    for (int i = 1; i < arguments.length; i++) {
      CompressionCodec codec = new CompressionCodecFactory(conf).getCodecByName(arguments[i]);
      String copy = file + codec.getDefaultExtension();
      try (OutputStream out = codec.createOutputStream(new FileOutputStream(copy))) {
        out.write(bytes);
      }
    }
  }

  private static <K, V> void copy(RecordReader<K, V> reader, String file) throws IOException {
    RecordWriter<K, V> writer =
        new LineRecordWriter<>(new DataOutputStream(new FileOutputStream(file)));
    try (reader) {
      K key = reader.createKey();
      V value = reader.createValue();
      while (reader.next(key, value)) {
        writer.write(key, value);
      }
    }
    writer.close(Reporter.NULL);
  }
}
