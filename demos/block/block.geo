// A block with a spherical heater. block.xdmf is this mesh as DOLFINx saves it:
//   data = dolfinx.io.gmsh.read_from_msh("block.msh", comm)  # after gmsh -3 block.geo
// then XDMFFile.write_mesh, and write_meshtags with the names "cells" and "facets".
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.1, 0.1, 0.04};
Sphere(2) = {0.05, 0.05, 0.016, 0.011};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2};};
Coherence;
Physical Volume("metal", 1) = {3};
Physical Volume("heater", 2) = {2};
e = 1e-4;
Physical Surface("base", 1) = Surface In BoundingBox{-e, -e, -e, 0.1 + e, 0.1 + e, e};
Physical Surface("top", 2) = Surface In BoundingBox{-e, -e, 0.04 - e, 0.1 + e, 0.1 + e, 0.04 + e};
Mesh.MeshSizeMax = 0.007;
