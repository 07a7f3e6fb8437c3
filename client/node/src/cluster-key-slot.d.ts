declare module "cluster-key-slot" {
  function slotOf(key: string): number;
  export = slotOf;
}
