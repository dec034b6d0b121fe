#!/bin/sh
# Rebuild femihcp/report/three/three.min.js: the parts of three.js that the pages use, as the global THREE. Needs npm.
set -eu
THREE=0.187.0
ESBUILD=0.28.2

target=$(cd "$(dirname "$0")/../femihcp/report/three" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

npm install --silent --no-package-lock --no-audit --no-fund --prefix . "three@$THREE" "esbuild@$ESBUILD"
cat > used.js <<'END'
export {
  AmbientLight, BufferAttribute, BufferGeometry, Color, DataTexture, DirectionalLight, DoubleSide, LineBasicMaterial,
  LineSegments, Mesh, MeshLambertMaterial, OrthographicCamera, Raycaster, SRGBColorSpace, Scene, Triangle, Vector2,
  Vector3, WebGLRenderer,
} from "three";
export { ArcballControls } from "three/addons/controls/ArcballControls.js";
END
# Each page carries the library inside it, so the licence goes into the bundle too.
notice=$(printf '/*! three.js %s\n%s\n*/' "$THREE" "$(cat node_modules/three/LICENSE)")
node_modules/.bin/esbuild used.js --bundle --minify --format=iife --global-name=THREE --legal-comments=none \
  --banner:js="$notice" --outfile="$target/three.min.js"
cp node_modules/three/LICENSE "$target/LICENSE"
