package rex.hadoop;

import java.lang.reflect.Constructor;
import java.lang.reflect.Modifier;

/** Finds user classes and their constructors. */
final class Classes {
  private Classes() {}

  /** Also takes a nested class as source code spells it: a.B.C for a.B$C. */
  static Class<?> load(String name) {
    StringBuilder binary = new StringBuilder(name);
    while (true) {
      try {
        return Class.forName(binary.toString(), false, Classes.class.getClassLoader());
      } catch (ClassNotFoundException missing) {
        int dot = binary.lastIndexOf(".");
        if (dot < 0) {
          throw new Failure("class " + name + " is not on the classpath");
        }
        binary.setCharAt(dot, '$');
      }
    }
  }

  static boolean isAbstract(Class<?> type) {
    return Modifier.isAbstract(type.getModifiers());
  }

  /** The constructor without arguments, which Hadoop allows to be private. */
  static Constructor<?> constructor(Class<?> type) {
    if (isAbstract(type)) {
      throw new Failure(type.getName() + " is abstract");
    }
    try {
      Constructor<?> constructor = type.getDeclaredConstructor();
      constructor.setAccessible(true);
      return constructor;
    } catch (NoSuchMethodException missing) {
      boolean inner = type.isMemberClass() && !Modifier.isStatic(type.getModifiers());
      String hint = inner ? "; declare it static" : "";
      throw new Failure(type.getName() + " has no constructor without arguments" + hint);
    }
  }
}
